"""State-space models.

``processes`` reads the times and the data, ``tracing`` turns a process's graphs into arithmetic, and ``filters``
runs that arithmetic. Each imports only those before it. The files here use all three: they hold the classes that users
write, and join the filters to PyTensor's graphs, to a model's density and to a result.
"""
