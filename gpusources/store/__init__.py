"""What a run leaves: its catalog, images and tables, its folder and its checkpoints."""
