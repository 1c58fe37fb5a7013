"""Receive coils, and the whitening of their noise."""
