"""Exact filters, for processes that are linear and Gaussian or have a finite state."""
