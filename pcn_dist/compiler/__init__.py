"""What `train.compile` turns on.

The rules of an explicit network are traced to graphs of tensor operations, compiled, and replayed: begin with
`graphs.py`. A user's own model goes through `torch.compile` one block at a time: see `regions.py`.
"""
