"""Nearest-neighbour and predictive mean matching."""
