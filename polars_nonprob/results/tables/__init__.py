"""Tables, tests, regressions and covariances as frames, and the wide view of a table."""
