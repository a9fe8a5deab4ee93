"""Estimating equations and their solver."""
