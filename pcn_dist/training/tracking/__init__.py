"""Sends a run's metrics to Weights & Biases (W&B)."""
