"""The ways from channels to images."""
