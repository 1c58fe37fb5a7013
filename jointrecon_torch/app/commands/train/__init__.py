"""`jointrecon train`, which makes the network of a learned step."""
