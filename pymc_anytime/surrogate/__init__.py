"""The archive of evaluations, and what is fitted to it. For likelihoods so dear that arithmetic is free."""
