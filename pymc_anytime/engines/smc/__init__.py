"""The engine for cheap likelihoods: sequential Monte Carlo, as in the paper."""
