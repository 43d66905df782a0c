"""Files to bands on one grid, in one unit. Only this package reads the headers of the user's maps."""
