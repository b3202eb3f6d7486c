"""What surrounds a run: its limits, its progress bar, its checkpoint and its workers."""
