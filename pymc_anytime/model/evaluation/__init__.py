"""The ways to compute a PyTensor graph. Nothing here knows of a PyMC model's variables.

``codegen`` writes compiled loops, ``functions`` calls PyTensor's own linker, and ``interpreter`` uses NumPy for many
rows at once. ``performing`` gives PyTensor's own result, and ``comparison`` checks the generated code against it.
"""
