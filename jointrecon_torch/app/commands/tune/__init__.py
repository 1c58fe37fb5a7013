"""`jointrecon tune`, and the networks that it makes."""
