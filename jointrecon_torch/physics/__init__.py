"""What lies between a scanner's raw numbers and a channel."""
