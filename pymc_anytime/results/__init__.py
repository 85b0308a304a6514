"""What the user sees: ArviZ output, progress and plots."""
