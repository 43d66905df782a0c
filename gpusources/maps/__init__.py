"""The commands that make maps and find no sources: `density` and `prepare`."""
