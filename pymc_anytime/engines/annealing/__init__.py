"""The engine for many dimensions: NUTS, and annealed importance sampling in both directions."""
