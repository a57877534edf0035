"""A run on disk, and the trained model that it holds."""
