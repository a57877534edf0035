"""Ranks: joining them, and combining their work."""
