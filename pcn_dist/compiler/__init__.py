"""What `train.compile` turns on.

A `Network` has hand-written rules for inference and learning. They are traced to graphs of tensor operations, compiled,
and replayed: begin with `graphs.py`.

A user's own model goes through `torch.compile` one block at a time: see `regions.py`.
"""
