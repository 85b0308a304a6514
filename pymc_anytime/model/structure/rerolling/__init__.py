"""Joins the like terms of a log density into one, as if variables that were named in a loop had been one array.

Each term takes about a quarter of a second to compile, and more in a long function. Terms that do the same arithmetic
on other operands become that arithmetic once, on the operands laid end to end (loop rerolling). Lengths may differ.
"""
