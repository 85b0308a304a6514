"""The compiled No-U-Turn sampler, with the coordinates that it moves in and their tuning."""
