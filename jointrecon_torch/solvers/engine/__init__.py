"""What makes the solver fast and small. None of it changes a result."""
