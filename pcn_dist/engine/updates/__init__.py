"""From one rank's gradients to the same new weights on every rank.

An `Updater` sums the gradients, clips them and steps the weights: through torch's optimizers in `by_torch.py`, or in
`by_rules.py` through functions that the compiler can trace. Its `Sync` is what `learning.sync` chooses: how the ranks
sum, and which part of the weights each of them steps.
"""
