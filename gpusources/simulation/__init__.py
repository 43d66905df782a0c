"""Model sources, simulated skies, injection, and scoring against the truth."""
