"""`jointrecon sweep` and `jointrecon weighting`."""
