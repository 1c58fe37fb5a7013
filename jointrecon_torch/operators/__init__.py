"""Linear maps and their adjoints."""
