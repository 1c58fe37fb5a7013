"""Cartesian and non-Cartesian MRI, and coils."""
