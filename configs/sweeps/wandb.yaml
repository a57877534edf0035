# A W&B sweep: `wandb sweep configs/sweeps/wandb.yaml`, then `wandb agent` with the id that it prints.
# Each run gets a folder of its own, and is judged on validation data.
program: pcn_dist
command: ["${env}", "${interpreter}", "-m", "${program}", "train", "digits", "data.validation=0.2", "${args}"]
method: bayes
metric:
  name: validation/top1
  goal: maximize
parameters:
  inference.steps:
    values: [4, 8, 16]
  inference.rate:
    distribution: log_uniform_values
    min: 0.005
    max: 0.2
  learning.rate:
    distribution: log_uniform_values
    min: 0.0005
    max: 0.02
