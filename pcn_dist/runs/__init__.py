"""A training run on disk: its folder, checkpoints, logs and report, and the trained weights that it holds."""
