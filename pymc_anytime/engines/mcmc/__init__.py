"""The engines of ``sample``, and what annealing shares with them: the driver of NUTS, traces, and their checks."""
