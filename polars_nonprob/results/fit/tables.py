"""Tables, tests and regressions under a fit's weights."""

from __future__ import annotations

from polars_nonprob.results.fit.base import FitBase, FrameT


class TableMethods(FitBase[FrameT]):
    """Part of `Fit`."""
