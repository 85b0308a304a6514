"""The K+1 process for PyMC's own step methods."""
