"""`jointrecon tune` and `jointrecon maps`."""
