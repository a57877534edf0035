"""Explicit predictive coding networks: named nodes, and the predictions between them.

A node holds a layer's activity, and a prediction is a layer that guesses one node from others. *Explicit* means that
these are spelt out, as they are not when an ordinary `nn.Module` is trained through hooks.

Begin with `network.py` and `prediction.py`. `build.py` makes a network from a config, `rules/` holds inference and
learning, and `fast_paths/` holds quicker ways to the same results.
"""
