"""Changes to the state of the Python process that are safe where threads overlap: warnings and garbage collection."""
