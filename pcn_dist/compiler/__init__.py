"""Tracing parts of a batch to graphs, and replaying them."""
