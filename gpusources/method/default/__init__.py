"""The default preset: local thresholds, prominent peaks, and fitted sources."""
