"""Holds a finished image against its truth, or against its data."""
