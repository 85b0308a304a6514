"""ArviZ output, diagnostics, checkpoints and plots."""
