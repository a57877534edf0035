"""Inference and learning, as functions over a network and a state."""
