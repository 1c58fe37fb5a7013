"""Choices that are made from the data alone."""
