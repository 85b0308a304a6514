"""The side of the workers: each chain is a loop of passes."""
