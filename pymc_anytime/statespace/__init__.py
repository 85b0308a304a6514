"""State-space processes, their filters, and their Ops for each linker."""
