"""What the engines share: their contract, the evaluator, the budget and the sizes of particle filters."""
