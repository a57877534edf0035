"""From gradients to the same new weights on every rank."""
