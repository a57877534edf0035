"""Readers. Each turns one way of storing data into `SourceData`."""
