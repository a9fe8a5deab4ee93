"""Heckman's sample-selection model."""

from polars_nonprob.methods.heckman.fit import HeckmanFit
from polars_nonprob.methods.heckman.function import heckman

__all__ = ["HeckmanFit", "heckman"]
