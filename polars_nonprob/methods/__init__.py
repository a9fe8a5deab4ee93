"""One folder for each method. Its `__init__` is all that others may import of it."""
