"""Distributions that are fitted to draws, and the search for modes. Arrays go in, and arrays come out."""
