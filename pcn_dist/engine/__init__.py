"""One training step: from a batch's inputs and labels to the same new weights on every rank.

Begin with `engine.Engine`, and then read `batch.train_batch`, which is the usual step. `tasks` uses a network without
training it.
"""
