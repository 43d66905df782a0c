"""The steps of an extraction, over windows of a field. A whole field is one window."""
