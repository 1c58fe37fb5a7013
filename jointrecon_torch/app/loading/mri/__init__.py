"""MRI channels from raw data, plain arrays or a simulation."""
