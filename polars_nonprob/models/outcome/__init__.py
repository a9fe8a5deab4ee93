"""Models of a target."""
