"""Tuning a method on cases, with or without their truth."""
