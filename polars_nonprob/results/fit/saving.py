"""Saving a fit without its rows."""

from __future__ import annotations

from typing import Literal

from polars_nonprob.results.fit.base import FitBase, FrameT

Unseen = Literal["error", "null"]


class SavingMethods(FitBase[FrameT]):
    """Part of `Fit`."""
