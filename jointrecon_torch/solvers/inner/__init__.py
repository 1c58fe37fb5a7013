"""One channel's subproblem: Algorithm 1, its data term and its regulariser."""
