"""Simulated skies, injection, completeness, tiles and batches."""
