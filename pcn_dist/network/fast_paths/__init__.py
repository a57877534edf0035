"""Faster ways to the results of `network/rules`, for networks of dense layers. Each is tested against the plain way.

- `stacking.py` runs equal layers as one batched product.
- `gram_inference.py` lets a step of inference multiply by a small Gram matrix, W Wᵀ or Wᵀ W, in place of W twice.
- `gram_learning.py` takes many steps of SGD at fixed latents without touching the weights in between.
- `rows.py` shares those steps out among the ranks.
"""
