"""One cycle, from a trajectory to the batches that are trained on, with no trainer in sight. Start at `cycle.py`."""
