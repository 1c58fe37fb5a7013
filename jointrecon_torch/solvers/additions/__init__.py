"""What goes beyond the paper's iteration. `protocol` says how an addition joins it."""
