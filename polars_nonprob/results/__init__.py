"""The fit and the frames that it returns."""
