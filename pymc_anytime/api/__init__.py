"""The side of the caller, for every entry point: check, compile, resume, start the workers, and return."""
