"""Pooled methods of a fit."""

from polars_nonprob.results.fit_base import FitBase, FrameT


class PooledMethods(FitBase[FrameT]):
    """Part of `Fit`."""
