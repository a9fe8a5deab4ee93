"""The frame of estimates under assumed dependences of selection on the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import ConvergenceError, OptionError
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Each
from polars_nonprob.inference.tipping import nearest_roots
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.protocols import offered
from polars_nonprob.models.tilting import unsupported
from polars_nonprob.options import checks
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.estimates.frames import (
    EstimateOptions,
    EstimateRows,
    by_schema,
)
from polars_nonprob.results.protocols import Tiltable

# The default dependences, and the steps of the search for tipping points, per SD of the target.
_DEFAULT = np.linspace(-1, 1, 9)
_STEP, _STEPS = 0.5, 8
_TIPPING = ("threshold", "tipping_estimate", "tipping_interval")


def refittable(analysis: Analysis) -> Tiltable:
    """The estimator, if its models can be refitted under a dependence."""
    if (estimator := offered(analysis.estimator, Tiltable)) is None:
        raise unsupported(f"estimator, {analysis.estimator.name}")
    estimator.require_tiltable()
    analysis.inputs.require_targets("sensitivity()")
    return estimator


@dataclass(frozen=True)
class Sensitivity:
    """The checked arguments of `sensitivity()`."""

    asked: EstimateOptions
    statistic: str
    dependences: list[float] | None
    threshold: float | None

    @classmethod
    def of(
        cls, asked: EstimateOptions, statistic: str, dependence: object, threshold: float | None
    ) -> Sensitivity:
        """Check the arguments."""
        if threshold is not None and not checks.is_number(threshold):
            raise OptionError(f"threshold={threshold!r} must be a finite number.")
        if dependence is None:
            return cls(asked, statistic, None, threshold)
        several = isinstance(dependence, Sequence | pl.Series) or np.ndim(dependence) > 0  # type: ignore[arg-type]
        values: list[Any] = list(dependence) if several else [dependence]  # type: ignore[call-overload]
        if not values or not all(map(checks.is_number, values)):
            raise OptionError(
                f"dependence={dependence!r} must be a finite number, or a list of them."
            )
        return cls(asked, statistic, [float(value) for value in values], threshold)

    def frame(self) -> Frame:
        """One row for each domain, target and dependence."""
        analysis = self.asked.analysis
        further = ("effective_size", *(() if self.threshold is None else _TIPPING))
        own = {"target": pl.String, "dependence": pl.Float64, **self.asked.columns}
        own |= dict.fromkeys(further, pl.Float64)
        by = by_schema(analysis, self.asked.grouping, list(own))

        def build(solution: Solution) -> pl.DataFrame:
            if self.statistic == "total":
                solution.require_totals("statistic='total'")
            plain = DomainEstimates(solution, self.asked.grouping)
            targets, domains = solution.numbers("sensitivity()"), plain.domains.frame(by)
            frames = [part for y in targets for part in self._of_target(solution, y, domains)]
            rows = pl.concat(frames)
            return rows[np.arange(rows.height).reshape(len(frames), -1).T.ravel()]

        return analysis.frame({**by, **own}, build)

    def _at(self, solution: Solution, y: Number, dependence: float) -> tuple[EstimateRows, Floats]:
        """The estimates and the effective sizes."""
        asked, statistic = self.asked, Each(self.statistic, [y])
        tilted = refittable(asked.analysis).tilted(y, dependence)
        estimates = DomainEstimates(solution.under(tilted, [y]), asked.grouping)
        spread, naive = asked.spread(estimates, statistic), estimates.naive_of(self.statistic, [y])
        rows = asked.estimated(estimates, [y.name], statistic, naive, spread=spread)
        return rows, estimates.effective_size(y)

    def _of_target(
        self, solution: Solution, y: Number, domains: pl.DataFrame
    ) -> list[pl.DataFrame]:
        at, sd = cache(partial(self._at, solution, y)), y.moments["sample"].sd or 1.0
        wanted = self.dependences or [float(value / sd) for value in _DEFAULT]
        frames = [
            rows.frame(domains).with_columns(dependence=dependence, effective_size=size)
            for dependence, (rows, size) in zip(wanted, map(at, wanted), strict=True)
        ]
        if (threshold := self.threshold) is None:
            return frames
        first = at(0.0)[0]
        above = first.spread.value > threshold

        def gaps(dependence: float) -> Floats:
            """How far the estimate and its limit nearer the threshold are on their side of it."""
            try:
                rows = at(dependence)[0]
            except ConvergenceError:
                return np.full(2 * above.size, np.nan)
            gap = np.append(rows.spread.value, np.where(above, *rows.bounds)) - threshold
            gap = gap * np.tile(np.where(above[0], 1, -1), 2)
            return gap if dependence else np.maximum(gap, 0.0)

        tipping = nearest_roots(gaps, _STEP / sd, _STEPS).reshape(2, -1)
        columns = dict(zip(_TIPPING, (float(threshold), *tipping), strict=True))
        return [frame.with_columns(**columns) for frame in frames]
