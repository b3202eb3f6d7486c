"""What a run keeps as it goes: its history and its checkpoint."""
