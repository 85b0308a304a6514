"""The private names of PyMC, PyTensor, Numba and JAX that the package uses, and how their versions differ."""
