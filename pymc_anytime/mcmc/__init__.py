"""Markov chains on the clock: the step method and budgeted MCMC."""
