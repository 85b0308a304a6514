"""The code that runs in the calling process: it checks arguments, compiles, starts the workers and returns a result."""
