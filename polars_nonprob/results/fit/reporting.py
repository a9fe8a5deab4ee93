"""What a fit hands to a reader: its warnings and its report."""

from __future__ import annotations

import os
from pathlib import Path

import polars as pl

from polars_nonprob.data.variables import Column, ColumnList
from polars_nonprob.results.fit.base import FitBase, FrameT
from polars_nonprob.results.tables.questions import Adjust, Questions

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
        from polars_nonprob.data.deferral import deferred

        return self._own(deferred(_WARNINGS, lambda _: [listed()], analysis.upstream))

    def write_report(
        self,
        path: str | os.PathLike[str],
        *,
        questions: Questions | None = None,
        by: ColumnList | None = None,
        base: Column | None = None,
        level: float = 0.95,
        adjust: Adjust | None = None,
        min_base: int | None = None,
        title: str | None = None,
    ) -> Path:
        """Write a report for a client now, and return its path.

        It has the estimates, the tables, the balance before and after, the weights' efficiency and
        distribution, the warnings and an account of the method, as far as the fit has them. The
        file appears whole, replacing any of that name, or after an error nothing changes.

        Parameters
        ----------
        path
            A name that ends in ``.xlsx``, which needs the extra ``report``, or in ``.html``.
        questions, by, base, adjust
            As in `table`. Without `questions`, any of the others gives tables of the targets, and
            none of them gives no tables.
        level
            The level of all intervals and letters.
        min_base
            Withhold estimates and figures of tables whose unweighted base is below this.
        title
            The heading. By default, "Population estimates".
        """
        from polars_nonprob.results.report.results import Asked
        from polars_nonprob.results.report.writing import write_report

        return write_report(self, path, Asked(questions, by, base, level, adjust, min_base), title)
