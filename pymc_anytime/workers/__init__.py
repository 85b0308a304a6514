"""One interface for one process, several local ones, and MPI ranks."""
