"""Starts and connects the ranks of a job, and combines their work.

A rank is one process of a job, with one device. A launcher, such as torchrun, srun or mpirun, starts the ranks.
"""
