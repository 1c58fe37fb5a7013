"""The inner solver. `algorithm` is the paper's Algorithm 1, line by line."""
