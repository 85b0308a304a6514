"""The paper: clocks, budgets, the K+1 schedule, weights and resampling. Knows nothing of PyMC."""
