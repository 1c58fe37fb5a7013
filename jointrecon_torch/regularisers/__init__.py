"""What an image is expected to look like: TV and its relatives, and the graph of voxels that are alike."""
