"""The estimates of the evidence, their errors, and every reason to doubt a result."""
