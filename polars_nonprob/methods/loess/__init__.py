"""Local polynomial regression, as an outcome model."""

from polars_nonprob.methods.loess.options import Loess

__all__ = ["Loess"]
