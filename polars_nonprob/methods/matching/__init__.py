"""Nearest-neighbour and predictive mean matching, as outcome models."""

from polars_nonprob.methods.matching.options import NN, PMM

__all__ = ["NN", "PMM"]
