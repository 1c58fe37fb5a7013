"""What the commands do: run, tune, sweep and study."""
