"""Predictive coding as a loss, for any `nn.Module` and any trainer.

A *latent* is a tensor that stands in for the output of one of the model's blocks. The block's own output is the
latent's *prediction*, and the difference between the two is its *error*. *Inference* moves the latents until the
*energy*, the squared errors plus β times the user's loss, has settled. Each weight then learns from the error of the
next latent alone.

Read `settle.py` first, and then `inversion.py` and `criterion.py`. They rest on `runner.py` and `forward_pass.py`.
`schedule.py` does the same for a model whose layers are spread over several ranks.
"""
