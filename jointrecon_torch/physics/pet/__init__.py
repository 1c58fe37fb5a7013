"""The corrections of a PET scan."""
