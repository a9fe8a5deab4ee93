"""Estimating equations, their solver, and the fitted curves."""
