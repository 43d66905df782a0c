"""Filaments: points of crests from the single scales, the lines through them, and the profiles across those."""
