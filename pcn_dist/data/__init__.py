"""From files to normalised, augmented batches.

Data passes through these modules in turn:

1. `sources` finds what `data.source` names, and a reader in `formats` hands it over as `source_data.SourceData`.
2. `convert` decides its shape, scale, targets and splits, and `cache` stores the result on disk, once.
   For text, `text` and the readers in `corpora` take the place of `formats` and `convert`.
3. `dataset` maps the cached arrays into memory.
4. `loader` gives each rank (one process of a job) its shard: the rows of each batch that it works on.

A `description.Description` records the decisions, and is stored with the run.
"""
