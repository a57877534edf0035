"""One training step: from a batch's inputs and labels to the same new weights on every rank.

Begin with `engine.Engine`, and then read `module_step` for a module's step, or `batch` for an explicit network's.
`tasks` uses a network without training it.
"""
