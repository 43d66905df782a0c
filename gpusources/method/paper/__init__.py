"""The method as published: one module for each block of Section 2."""
