"""Keeps out what would give a wrong answer without a word: indices out of range, point masses, and rounding noise."""
