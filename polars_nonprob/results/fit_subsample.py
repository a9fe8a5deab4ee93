"""Subsample methods of a fit."""

from polars_nonprob.results.fit_base import FitBase, FrameT


class SubsampleMethods(FitBase[FrameT]):
    """Part of `Fit`."""
