"""One run: its settings, the steps in order, checkpoints, progress, the result and its folder."""
