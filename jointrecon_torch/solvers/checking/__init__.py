"""Holds an image against its data: the detail that they can show, and where they contradict it. All for one case."""
