"""Scatter, from the μ-map and the counts.

It is smooth, so all is coarse. `cells` sums the counts, `estimate` reconstructs them and fits the tails, `simulation`
has the physics, and its `table` is interpolated to the scan's own lines.
"""
