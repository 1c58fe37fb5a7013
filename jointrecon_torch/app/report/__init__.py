"""Pages, charts and metrics."""
