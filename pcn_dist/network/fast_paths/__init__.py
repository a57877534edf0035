"""Faster ways to the same result. Each is tested against the plain form."""
