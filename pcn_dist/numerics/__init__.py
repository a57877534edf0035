"""Arithmetic that every layer of the library shares: mixed precision, and values with a row for each sample."""
