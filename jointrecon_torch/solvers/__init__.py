"""The coupled Bregman iteration and its inner solver.

To follow the paper, read `bregman` (Algorithm 2) and `inner.algorithm` (Algorithm 1). docs/architecture.md has the map.
"""
