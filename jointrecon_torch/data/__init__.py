"""What a file holds: images, sinograms, events and k-space, with their grids and their place in the scanner."""
