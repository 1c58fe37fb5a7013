"""`jointrecon init`: from a user's files to a commented config."""
