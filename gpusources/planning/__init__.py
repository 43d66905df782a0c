"""A run before its pixels are read: its field, its column density, its memory, and what it tells of itself."""
