"""What a fit hands to a reader: its warnings and its report."""

from __future__ import annotations

import polars as pl

from polars_nonprob.results.fit.base import FitBase, FrameT


class ReportMethods(FitBase[FrameT]):
    """Part of `Fit`."""

    def warnings(self) -> FrameT:
        """The warnings of the call, of the solve and of the results collected so far.

        Returns
        -------
        frame
            A row for each distinct warning, in the order of their coming: `kind`, `message`.
        """
        analysis, schema = self._analysis, {"kind": pl.String, "message": pl.String}
        return self._own(
            analysis.frame(
                schema, lambda _: pl.DataFrame(list(analysis.notices), schema, orient="row")
            )
        )
