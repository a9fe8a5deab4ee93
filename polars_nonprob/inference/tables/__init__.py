"""The numerics of tables, tests, regressions and covariances."""
