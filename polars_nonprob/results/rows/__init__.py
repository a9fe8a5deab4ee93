"""Results with a value for each row of a frame."""
