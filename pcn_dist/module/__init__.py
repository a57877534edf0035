"""Trains a user's own `nn.Module` through the engine: what `from_module` and `model.kind: module` make.

Such a model is called *hooked*, since forward hooks place its latents. Inference is that of `pcn_dist.loss`. This
package builds the closure from the labels, and finds where the samples lie, so that each gets its own β and rate.
"""
