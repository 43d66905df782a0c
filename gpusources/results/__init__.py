"""A finished run, and what is done to it: masses, edits and completeness. It may call `run`, never the reverse."""
