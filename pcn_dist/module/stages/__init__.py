"""`learning.sync: stages`: a model's layers spread over the ranks, each of which talks only to its neighbours.

A *chain* is a model whose *links*, such as a transformer's blocks, each read only the one before. A *stage* is a run of
neighbouring links. The first stage also has what comes before them, such as an embedding, and the last what comes
after. A *pipeline* has a rank for each stage, and further pipelines are *replicas*, which take other samples.

`layout.py` cuts a model, `network.py` holds one rank's stage, `inference.py` settles a micro-batch on it, and
`pipeline.py` trains on many under one of torch's schedules.
"""
