"""Channels and their fidelities, their noise, and the data that are withheld from them."""
