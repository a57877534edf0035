"""A batch, from its clamps to new weights."""
