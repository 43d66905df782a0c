"""What a run leaves: its result, its folder and its checkpoints."""
