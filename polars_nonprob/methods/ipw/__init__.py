"""Inverse probability weighting."""

from polars_nonprob.methods.ipw.function import ipw

__all__ = ["ipw"]
