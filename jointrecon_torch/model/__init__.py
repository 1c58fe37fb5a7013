"""Fidelities, channels, Bregman distances and edge fields."""
