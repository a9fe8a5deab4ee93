"""Saving a fit without its rows."""

from __future__ import annotations

from polars_nonprob.results.fit.base import FitBase, FrameT


class SavingMethods(FitBase[FrameT]):
    """Part of `Fit`."""
