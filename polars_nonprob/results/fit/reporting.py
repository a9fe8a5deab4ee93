"""What a fit hands to a reader: its warnings and its report."""

from __future__ import annotations

import polars as pl

from polars_nonprob.data.deferral import deferred
from polars_nonprob.results.fit.base import FitBase, FrameT

_WARNINGS = {"kind": pl.String, "message": pl.String}


class ReportMethods(FitBase[FrameT]):
    """Part of `Fit`."""

    def warnings(self) -> FrameT:
        """The warnings of the call, of the solve and of the results collected so far.

        This solves the fit if no result has yet. The list is the same under any of Python's
        warning filters. Collect it after the results whose warnings it should hold.

        Returns
        -------
        frame
            A row for each distinct warning, in the order of their coming. ``kind`` is a name that
            stays the same between versions, and ``message`` is the text.
        """
        analysis = self._analysis

        def listed() -> pl.DataFrame:
            return pl.DataFrame(analysis.warned(), _WARNINGS, orient="row")

        if not analysis.inputs.lazy:
            return self._own(listed())
        return self._own(deferred(_WARNINGS, lambda _: [listed()], analysis.upstream))
