"""The Bayesian two-arm model: its columns, its cells, its density and its draws."""
