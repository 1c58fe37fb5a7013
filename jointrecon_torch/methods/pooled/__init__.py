"""Pooling: a last reconstruction in which voxels that look alike in the other images share their counts.

`method` has the outline, `likeness` and `graph` the penalty, and `fitting` its minimisation. In `trial` withheld data
choose its strength and say where to trust it, and `release` frees what only the counts show.
"""
