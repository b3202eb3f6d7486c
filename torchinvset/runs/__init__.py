"""What surrounds a computation: its set-up, time limit, progress bar, checkpoint and workers."""
