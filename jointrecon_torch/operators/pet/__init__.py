"""PET scanners and their projectors."""
