"""The long frame of ``Fit.table``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.labels import MISSING
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.variables import Column, ColumnList, Frame, Side, Variable
from polars_nonprob.errors import listing, warn
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.tables.letters import letter
from polars_nonprob.inference.tables.sheet import Base, Item, Sheet
from polars_nonprob.inference.tables.spreads import is_standard
from polars_nonprob.inference.tables.tabulation import Tabulated, tabulate
from polars_nonprob.inference.tables.weighting import has_weights, only_weights, whole_of
from polars_nonprob.kernels.jit import Mask
from polars_nonprob.options import checks
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.tables import reading
from polars_nonprob.results.tables.asked import TOTAL, Asked, banners_of, base_of, questions_of
from polars_nonprob.results.tables.modelled import Modelled, as_column, told_once
from polars_nonprob.results.tables.questions import Adjust, Questions

SCHEMA: dict[str, Any] = {
    **dict.fromkeys(("question", "answer", "banner", "column"), pl.String),
    **dict.fromkeys(("estimate", "se", "ci_lower", "ci_upper"), pl.Float64),
    "n": pl.Int64,
    "effective_n": pl.Float64,
    **dict.fromkeys(("letter", "higher_than"), pl.String),
}
DETAILED: dict[str, Any] = SCHEMA | {"weighted_n": pl.Float64}


def needed_sides(analysis: Analysis) -> tuple[Side, ...]:
    """The sources that must have the columns of domains. Weights need only the sample."""
    estimator = analysis.estimator
    return ("sample",) if has_weights(estimator, analysis.inputs) else estimator.sides


def needs_weights_alone(analysis: Analysis, variables: Sequence[Variable]) -> bool:
    """Whether the fit's outcome model cannot be averaged over the domains of some columns."""
    found = analysis.inputs.sides_with(variables)
    return bool(variables) and not set(analysis.estimator.sides) <= set(found)


def warn_of_weights_alone(names: Sequence[str], what: str) -> None:
    """Say that a result does without the outcome model."""
    warn(
        "weights_alone",
        f"The reference has no rows with {listing(names)}, so {what} the weights alone, without "
        "the outcome model. That is right only if the selection model is, and may differ from "
        "mean() and proportion(). To use both models, the reference needs the same columns.",
    )


def table(
    analysis: Analysis,
    questions: Questions,
    by: ColumnList | None,
    base: Column | None,
    level: float,
    adjust: Adjust | None,
    details: bool,
) -> Frame:
    """Check the arguments, and make the frame."""
    checks.between("level", level, 0, 1)
    checks.flag("details", details)
    if adjust is not None:
        checks.choice("adjust", adjust, Adjust)
    if analysis.options.variance is None:
        reason = "with variance=None, which gives no intervals and no tests"
        checks.unused(reason, level=level != 0.95 and level, adjust=adjust)
    needed = needed_sides(analysis)
    banners = banners_of(analysis, by, needed)
    if not banners:
        checks.unused("without by=, whose columns it compares", adjust=adjust)
    asked = questions_of(analysis, questions)
    request = _Request(analysis, asked, banners, base_of(analysis, base, needed), level, adjust)
    return analysis.frame(DETAILED if details else SCHEMA, request.frame)


@dataclass(frozen=True)
class _Request:
    analysis: Analysis
    questions: list[Asked]
    banners: list[Variable]
    base: Variable | None
    level: float
    adjust: str | None

    def _domain(self, banner: Variable | None) -> list[Variable]:
        return [variable for variable in (self.base, banner) if variable is not None]

    def _is_modelled(self, banner: Variable | None) -> bool:
        analysis = self.analysis
        if only_weights(analysis.estimator, analysis.inputs):
            return not is_standard(analysis.variance)
        return not needs_weights_alone(analysis, self._domain(banner))

    def _sides(self, variable: Variable, modelled: bool) -> list[Side]:
        return self.analysis.inputs.sides_with([variable]) if modelled else ["sample"]

    def frame(self, solution: Solution) -> pl.DataFrame:
        """Read all that the tables need in one run of each source, and compute them."""
        variables = [None, *self.banners]
        modelled = [self._is_modelled(banner) for banner in variables]
        extra: dict[Side, list[Variable]] = {"sample": []}
        for variable, own in zip([self.base, *self.banners], modelled, strict=True):
            if variable is not None:
                for side in self._sides(variable, own):
                    extra.setdefault(side, []).append(variable)
        extra["sample"] += [variable for asked in self.questions for variable in asked.variables]
        view = solution.data.view(dict(extra))
        items = [i for own in reading.items_of(solution.data, view, self.questions) for i in own]
        banners = [
            None if v is None else reading.banner_of(view, v, self._sides(v, own))
            for v, own in zip(variables, modelled, strict=True)
        ]
        base = None
        if self.base is not None:
            base = reading.base_from(view, self.base, self._sides(self.base, modelled[0]))
        found: dict[int, Tabulated] = {}
        if weighted := [k for k, own in enumerate(modelled) if not own]:
            sheet = Sheet(items, [banners[k] for k in weighted], base)
            found |= zip(weighted, self._by_weights(solution, extra["sample"], sheet), strict=True)
        if any(modelled):
            columns = [as_column(self.analysis, view, item) for item in items]
            solution.data.view({"sample": [*extra["sample"], *filter(None, columns)]})
            with told_once():
                for k in np.flatnonzero(modelled).tolist():
                    one = Modelled(
                        self.analysis, solution, banners[k], base, self.level, self.adjust
                    )
                    found[k] = Tabulated.joined(list(map(one.of, items, columns)))
        varies = self.analysis.options.variance is not None
        tables = _Tables(items, banners, [found[k] for k in range(len(banners))], base, varies)
        tables.review(np.logical_not(modelled))
        return tables.frame()

    def _by_weights(
        self, solution: Solution, variables: list[Variable], sheet: Sheet
    ) -> list[Tabulated]:
        analysis = self.analysis
        if not only_weights(analysis.estimator, analysis.inputs):
            used = self._domain(None) if None in sheet.banners else []
            used = used or [banner.variable for banner in sheet.banners if banner]
            names = [name for variable in used for name in variable.roots]
            warn_of_weights_alone(list(dict.fromkeys(names)), "their tables use")
        whole = whole_of(solution, variables)
        work = partial(tabulate, whole, sheet, analysis.variance, self.level, self.adjust)
        return on_own_thread(work)


def _short(label: str) -> str:
    """Three such labels fit in one entry of a message's list."""
    return label if len(label) <= 23 else f"{label[:20]}..."


@dataclass(frozen=True)
class _Tables:
    """The numbers of each banner, with their labels."""

    items: Sequence[Item]
    banners: Sequence[Factor | None]
    numbers: Sequence[Tabulated]
    base: Base | None
    varies: bool

    def _stacked(self, name: str) -> Any:
        """(answers, columns)."""
        return np.concatenate([getattr(own, name) for own in self.numbers]).T

    @property
    def _columns(self) -> list[tuple[str, str]]:
        found = [(TOTAL, TOTAL)]
        for banner in filter(None, self.banners):
            found += [(banner.name, label) for label in banner.labels]
            if banner.labels.count(MISSING) > 1:
                found[-1] = banner.name, "(null)"
        return found

    @property
    def _answers(self) -> list[tuple[str, str]]:
        return [(item.question, answer) for item in self.items for answer in item.answers]

    def _described(self, cells: Mask) -> str:
        answers, columns = self._answers, self._columns
        places = dict.fromkeys((answers[a][0], c) for a, c in zip(*np.nonzero(cells), strict=True))
        names = [
            f"{_short(q)} where {'='.join(map(_short, columns[c]))}" if c else _short(q)
            for q, c in places
        ]
        return listing(names)

    def review(self, weighted: Mask) -> None:
        """Warn of bases that give no estimate or no interval. Models have warned of their own."""
        empty = (self._stacked("n") == 0) & np.isnan(self._stacked("estimate"))
        unanswered = empty[:, :1]
        own = np.repeat(weighted, [len(numbers.n) for numbers in self.numbers])
        # A base may well rule out a whole column.
        own &= ~empty.all(axis=0) | (self.base is None)
        if (told := np.hstack([unanswered, (empty & ~unanswered & own)[:, 1:]])).any():
            where = "" if self.base is None else " in the base"
            warn(
                "empty_domain",
                f"Nobody{where} answered {self._described(told)}. These estimates are null, and "
                "their n is 0.",
            )
        if (lone := self._stacked("lone")).any():
            warn(
                "small_domain",
                f"A single row or cluster answered {self._described(lone)}. These intervals are "
                "null, and these columns are not tested: merge them with others.",
            )
        if (skewed := self._stacked("skewed")).any():
            warn(
                "skewed_target",
                "A few rare values decide these means, and there are too few rows to have met "
                f"them: {self._described(skewed)}. Their intervals may be too short. Merge "
                "columns, or cap the number with pl.col(...).clip().",
            )

    def _higher_than(self, letters: Sequence[str]) -> pl.Series:
        found, start = np.full(self._stacked("n").shape, "", object), 0
        for own in self.numbers:
            for column, other, answer in zip(*np.nonzero(own.higher), strict=True):
                found[answer, start + column] += f" {letters[start + other]}"
            start += len(own.n)
        return pl.Series(found.ravel().tolist(), dtype=pl.String).str.strip_chars_start()

    def frame(self) -> pl.DataFrame:
        """The rows, by question, answer, banner and column."""
        answers, columns = self._answers, self._columns
        down, across = np.divmod(np.arange(len(answers) * len(columns)), len(columns))
        letters = ["", *map(letter, range(len(columns) - 1))]

        def text(values: Sequence[str | None], rows: Any) -> pl.Series:
            return pl.Series(values, dtype=pl.String).gather(rows)

        found = [text(own, down) for own in zip(*answers, strict=True)]
        found += [text(own, across) for own in zip(*columns, strict=True)]
        found += [pl.Series(self._stacked(k).ravel()) for k in ("estimate", "se", "lower", "upper")]
        found += [
            pl.Series(self._stacked("n").ravel().round(), nan_to_null=True),
            pl.Series(self._stacked("effective_n").ravel()),
            text([own if own and self.varies else None for own in letters], across),
            self._higher_than(letters) if self.varies else text([None], 0 * across),
            pl.Series(self._stacked("weighted_n").ravel()),
        ]
        return pl.DataFrame(dict(zip(DETAILED, found, strict=True)))
