"""What lasts: checkpoints, replay records, and how a model is recognised."""
