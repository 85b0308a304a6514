"""State-space models.

``processes`` reads the times and the data, ``tracing`` turns a process's graphs into arithmetic, and ``filters``
runs that arithmetic. Each imports only those before it. The files here use all three: they hold the classes that users
write, and join the filters to PyTensor's graphs, to a model's density and to a result.

Some words recur in all of them:

- *theta* is the flat vector of all that a process reads from the model: its parameters, data and covariates.
- A *time* is one of the times of the data, and is often given by its index. One or more *steps* lead to each.
- A filter's *size* is its number of particles. ``dim`` counts the numbers in a state, and ``seen`` those in the
  observation of one time.
- A *panel* has several *units*, which are independent series with the same process.
"""
