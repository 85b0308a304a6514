"""Numba and LLVM machinery: caching, addresses, vector arithmetic and random streams."""
