"""From files to channels, grids and references."""
