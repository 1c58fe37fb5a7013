"""Formats of raw PET data."""
