"""Explicit predictive coding networks: named nodes, and the predictions between them.

Begin with `network.py` and `prediction.py`. `build.py` makes a network from a config, `rules/` holds inference and
learning, and `fast_paths/` holds quicker ways to the same results.
"""
