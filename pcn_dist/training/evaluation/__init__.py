"""Measures how good a network is, and what its inference contributes."""
