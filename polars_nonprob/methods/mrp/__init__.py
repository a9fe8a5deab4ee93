"""Multilevel regression and post-stratification."""

from polars_nonprob.methods.mrp.fit import MrpFit
from polars_nonprob.methods.mrp.function import mrp

__all__ = ["MrpFit", "mrp"]
