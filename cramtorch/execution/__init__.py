"""Running checkpoints on chunks of rows: the hot path."""
