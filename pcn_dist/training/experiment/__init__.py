"""Reads a whole config, and builds the dataset, network and loader that it describes."""
