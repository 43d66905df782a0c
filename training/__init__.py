"""Trains the network that scores the default preset's peaks: `python -m training`. Nothing here is shipped."""
