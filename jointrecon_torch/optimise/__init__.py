"""Minimisers, and the ways to differentiate them."""
