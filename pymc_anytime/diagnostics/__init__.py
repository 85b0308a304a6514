"""The checks of a result, and the estimates of the evidence with their errors."""
