"""What an engine is given for a pass and what it returns: the options, the allowance, the evaluator and the sample."""
