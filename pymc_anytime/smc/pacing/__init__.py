"""How a chain's time, or its count of moves, is spread over its stages."""
