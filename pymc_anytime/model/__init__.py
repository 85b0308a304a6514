"""A PyMC model as a flat density with prior draws."""
