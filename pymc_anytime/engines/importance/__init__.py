"""The engine for expensive likelihoods: adaptive importance sampling, guided by a surrogate."""
