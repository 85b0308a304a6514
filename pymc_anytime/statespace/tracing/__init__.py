"""Turns the PyTensor graphs of a process into straight-line arithmetic on one particle."""
