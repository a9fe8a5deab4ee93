"""The results that a report shows, collected from a fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.references import WeightedFile
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Frame, column, is_text
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Each
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve
from polars_nonprob.options import checks
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.estimates.frames import EstimateRows
from polars_nonprob.results.estimates.shares import review_shares
from polars_nonprob.results.report.document import visible
from polars_nonprob.results.tables.asked import Asked as Question
from polars_nonprob.results.tables.asked import questions_of

#: The limits of the bands of weights, as multiples of the mean weight.
BANDS = (0.2, 0.3, 0.5, 0.8, 1.25, 2.0, 3.0, 5.0)
_FIGURES = ("estimate", "se", "ci_lower", "ci_upper")


class Record(NamedTuple):
    """A row of a result: the labels of its group, and its own values by column."""

    group: tuple[str, ...]
    values: Mapping[str, Any]


def group_labels(keys: Iterable[Any]) -> tuple[str, ...]:
    """The values of a group's keys, as text."""
    return tuple(visible(labels.label(key)) for key in keys)


@dataclass(frozen=True)
class Asked:
    """The arguments of `write_report` that choose its figures."""

    questions: Any
    by: Any
    base: Any
    level: float
    adjust: Any
    min_base: int | None


class Results:
    """All that a report reads from a fit. What a fit cannot give is empty, or None.

    Attributes
    ----------
    over
        The names of the columns whose groups have a fit each.
    imputes
        Whether estimates are averages of a model's predictions, also for those who skipped.
    estimates
        The rows of `mean` for numbers and of `proportion` for factors, by group and target.
    bands
        The units and the weight in each band: negative, zero, and those between `BANDS`.
    """

    def __init__(self, fit: Any, asked: Asked) -> None:
        self.fit, self.asked = fit, asked
        self.analysis: Analysis = fit._analysis
        self.over: list[str] = fit._over
        self.imputes = self.analysis.estimator.sides != ("sample",)
        self.questions: list[Question] = []
        self.table = self._table()
        self.summary = list(self._records(fit.summary()))
        self.estimates = self._estimates()
        self.weighted = any(row.values["weight_mean"] is not None for row in self.summary)
        self.balance = self._balance()
        self.bands = self._each(_bands) if self.weighted else []
        self.warnings = self._warnings()

    def _records(self, result: Frame, filled: str | None = None) -> Iterator[Record]:
        """Its rows, but not those of failed groups, which are null in the column `filled`."""
        frame, count = result.lazy().collect(), len(self.over)
        if filled is not None and count:
            frame = frame.filter(frame.get_column(filled).is_not_null())
        names = frame.columns[count:]
        for row in frame.iter_rows():
            yield Record(group_labels(row[:count]), dict(zip(names, row[count:], strict=True)))

    def _each(self, work: Callable[[Any], list[Any]]) -> list[Record]:
        """What `work` finds in the fit, or in that of each group that has not failed."""
        if not self.over:
            return [Record((), values) for values in work(self.fit)]
        found = zip(self.summary, self.fit._groups.each(work), strict=True)
        return [
            Record(row.group, values)
            for row, own in found
            if isinstance(own, list)
            for values in own
        ]

    def _table(self) -> pl.DataFrame | None:
        asked, targets = self.asked, self.analysis.inputs.targets
        checks.between("level", asked.level, 0, 1)
        if asked.min_base is not None:
            checks.whole("min_base", asked.min_base, 1)
        options = {"by": asked.by, "base": asked.base, "adjust": asked.adjust}
        if asked.questions is None and not targets:
            given = options | {"level": asked.level != 0.95 and asked.level}
            given["min_base"] = asked.min_base
            checks.unused(
                "without questions= or a target, which leaves nothing to estimate", **given
            )
        if asked.questions is None and all(value is None for value in options.values()):
            return None
        questions = [y.name for y in targets] if asked.questions is None else asked.questions
        table: Frame = self.fit.table(questions, level=asked.level, details=True, **options)
        self.questions = questions_of(self.analysis, questions)
        found = table.lazy().collect().filter(pl.col("answer").is_not_null())
        return found if asked.min_base is None else _withheld(found, self.over, asked.min_base)

    def _estimates(self) -> list[Record]:
        inputs, level = self.analysis.inputs, self.asked.level
        types = {y: y.dtype(inputs.schemas["sample"], "sample") for y in inputs.targets}
        factors = [y.name for y, dtype in types.items() if is_text(dtype) or y.role == "factor"]
        flags = {y.name for y, dtype in types.items() if dtype == pl.Boolean}
        found = []
        if len(factors) < len(types):
            found = (
                self._each(partial(_means_of_numbers, level))
                if factors
                else list(self._records(self.fit.mean(level=level), "n"))
            )
        found = [
            Record(group, {**values, "level": True} if values["target"] in flags else values)
            for group, values in found
            if values["target"] not in factors
        ]
        for name in factors:
            found += self._records(self.fit.proportion(name, level=level), "n")
        least, blank = self.asked.min_base or 0, dict.fromkeys((*_FIGURES, "naive"))
        found = [
            r if (r.values["n"] or 0) >= least else Record(r.group, {**r.values, **blank})
            for r in found
        ]
        groups = {row.group: k for k, row in enumerate(self.summary)}
        targets = {y.name: k for k, y in enumerate(types)}
        return sorted(found, key=lambda row: (groups[row.group], targets[row.values["target"]]))

    def _warnings(self) -> list[Record]:
        found = list(self._records(self.fit.warnings()))
        # The first rows of a fit by group have null keys, and concern all groups alike.
        shared = len(self.fit._groups.shared) if self.over else 0
        everyone = ("All",) * len(self.over)
        return [Record(everyone, row.values) for row in found[:shared]] + found[shared:]

    def _balance(self) -> list[Record]:
        inputs, weights = self.analysis.inputs, self.analysis.weights
        several = weights is not None and weights.by_target and len(inputs.targets) > 1
        if several or isinstance(inputs.reference, WeightedFile):
            return []
        return list(self._records(self.fit.balance(), "unweighted"))


def _withheld(table: pl.DataFrame, over: list[str], least: int) -> pl.DataFrame:
    """Without the figures of small bases, and without the letters that compare others to them."""
    small, rows = pl.col("n") < least, [*map(column, over), "question", "answer"]
    hidden = pl.col("letter").filter(small).over(rows, mapping_strategy="join")
    letters = pl.col("higher_than").str.split(" ").list.set_difference(hidden)
    # Letters run from A to Z, and then from AA.
    order = letters.list.eval(pl.element().sort_by(pl.element().str.len_chars(), pl.element()))
    return table.with_columns(
        pl.when(~small).then(pl.col(_FIGURES)), pl.when(~small).then(order.list.join(" "))
    )


def _means_of_numbers(level: float, fit: Any) -> list[dict[str, Any]]:
    """The rows of `mean`, which itself refuses a fit that has a factor among its targets."""
    asked = fit._asked(None, level, "auto")

    def compute(estimates: DomainEstimates) -> EstimateRows:
        numbers = estimates.solution.responses
        names, naive = [y.name for y in numbers], estimates.naive_of("mean", numbers)
        rows: EstimateRows = asked.estimated(estimates, names, Each("mean", numbers), naive)
        review_shares(fit._analysis, numbers, rows.spread.value, "mean")
        return rows

    frame: Frame = asked.frame({"target": pl.String}, compute)
    return frame.lazy().collect().to_dicts()


def _bands(fit: Any) -> list[dict[str, Any]]:
    def compute(solution: Solution) -> Floats:
        assert solution.weight is not None
        count = partial(_in_bands, solution.weight, solution.weight_unit(mean=True))
        return solution.solver.tables.sample.sum(count)

    units, weights = fit._analysis.run(compute)
    return [{"units": units.tolist(), "weights": weights.tolist()}]


def _in_bands(weight: Curve, mean: float, chunk: Chunk) -> Floats:
    """The (2, bands) units and their weight. Rounding keeps a weight at a limit in one band."""
    count = chunk.count.reshape(chunk.size)
    relative = np.where(count > 0, weight.at(chunk).value[0] / mean, 0.0)
    above = np.searchsorted(BANDS, relative.round(9), "right")
    band = above + np.sign(relative).astype(int) + 1
    return np.array([np.bincount(band, w, len(BANDS) + 3) for w in (count, count * relative)])
