"""Results: fields, checkpoints, summaries and pictures."""
