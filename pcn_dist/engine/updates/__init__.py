"""From each rank's gradients to the same new weights on every rank.

Begin with `optimizer.Optimizer`. It sums the gradients with `grad_reducer`, and applies the update rules of `steps`.
"""
