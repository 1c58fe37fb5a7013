"""Formats of raw MRI data."""
