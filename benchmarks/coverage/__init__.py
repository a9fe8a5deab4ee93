"""The coverage study. Each module but `harness` is a section, with a list SCENARIOS."""
