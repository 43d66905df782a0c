"""What the user asks for: each option, the settings, and config files."""
