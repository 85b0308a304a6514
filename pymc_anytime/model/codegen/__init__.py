"""Writes a graph of fixed shapes as plain LLVM loops.

PyTensor's Numba backend compiles a Python function for every Op, and embeds the data, so a new model or new data take
many seconds. Here the usual Ops become loops directly, other Ops call what PyTensor compiles for them alone, and the
data arrive at run time. A graph that does not fit raises ``Unfit``, and PyTensor then compiles all of it.
"""


class Unfit(Exception):
    """The graph has random draws, Python Ops, or shapes that depend on the parameters."""
