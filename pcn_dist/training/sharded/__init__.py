"""What a job does differently under `learning.sync: fsdp`, where no rank holds the whole training state."""
