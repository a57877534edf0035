"""A whole config, and the network and loader that it describes."""
