"""The coupled Bregman iteration and its inner solver.

To follow the paper, read `bregman` (Algorithm 2), then `pdhg`, `step` and `data_term` (Algorithm 1).
"""
