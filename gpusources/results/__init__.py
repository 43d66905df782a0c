"""A finished run or survey, behind one interface: its record and folder, masses, edits, trials and migration."""
