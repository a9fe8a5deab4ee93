"""What a fit hands to a reader: its warnings and its report."""

from __future__ import annotations

from polars_nonprob.results.fit.base import FitBase, FrameT


class ReportMethods(FitBase[FrameT]):
    """Part of `Fit`."""
