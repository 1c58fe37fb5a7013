"""Pooling: a last reconstruction in which voxels that look alike in the other images share their data.

`method` is the whole run, and `pool` one channel's part in it. `image` has the outline of the numerics. In `trial`
withheld data choose the strength and say where to trust the guides, and `release` frees what only the data show.
"""
