"""The sequences of targets that lead from the prior to the posterior."""
