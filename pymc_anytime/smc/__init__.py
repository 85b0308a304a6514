"""Sequential Monte Carlo: the entry point and its loop."""
