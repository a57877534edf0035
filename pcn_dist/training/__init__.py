"""Trains a network as a config describes: setting up, the loop, evaluation, recording and stopping.

A *run* is one training from first batch to last, and lives in a folder. A *job* is one launch of the processes that
work on a run, so a run that is stopped and resumed takes several jobs. Each process of a job is a *rank*. Start
reading at `job.py`, and then `loop.py`.
"""
