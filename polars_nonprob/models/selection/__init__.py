"""Models of who is in the sample."""
