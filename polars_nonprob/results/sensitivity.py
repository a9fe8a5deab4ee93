"""The frame of estimates under assumed dependences of selection on the target."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import ConvergenceError, OptionError
from polars_nonprob.estimators.doubly_robust import DoublyRobust
from polars_nonprob.estimators.ipw import Ipw
from polars_nonprob.inference.statistics import Each
from polars_nonprob.inference.tipping import nearest_roots
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.outcome import Glm
from polars_nonprob.models.selection import Propensity
from polars_nonprob.models.tilting import DependentOutcome, DependentSelection, unsupported
from polars_nonprob.options import checks
from polars_nonprob.results.estimates import ESTIMATES, Request, Rows, by_schema
from polars_nonprob.results.study import Solved, Study

# The default dependences, and the steps of the search for tipping points, per SD of the target.
_DEFAULT = np.linspace(-1, 1, 9)
_STEP, _STEPS = 0.5, 8
_TIPPING = ("threshold", "tipping_estimate", "tipping_interval")


def require_refittable(study: Study) -> None:
    """Fail unless the fit's models can be refitted under a dependence."""
    estimator = study.estimator
    if not isinstance(estimator, Ipw | DoublyRobust):
        raise unsupported(f"estimator, {estimator.name}")
    selection = estimator.selection
    if (
        not isinstance(selection, Propensity)
        or selection.method not in ("mle", "calibrated", "gee")
        or estimator.weights_by_target
    ):
        raise unsupported("selection model")
    if isinstance(estimator, DoublyRobust) and not isinstance(estimator.outcome, Glm):
        raise unsupported("outcome model")
    study.inputs.require_targets("sensitivity()")


def _tilted(solved: Solved, y: Number, dependence: float) -> Solved:
    """The fit of one target under a dependence. It shares the rows and the fitted models.

    Its replicates are its own: their 1 − π differs, and their failures are not the fit's.
    """
    base: Any = solved.estimator
    models: dict[str, Any] = {
        "selection": DependentSelection(base.selection.terms, base.selection, y, dependence)
    }
    if isinstance(base, DoublyRobust):
        models["outcome"] = DependentOutcome(base.outcome.terms, base.outcome, dependence)
    twin = copy.copy(solved)
    twin.estimator, twin.responses = replace(base, **models), [y]
    for cached in ("replicator", "failed_replicates"):
        vars(twin).pop(cached, None)
    return twin


@dataclass(frozen=True)
class Sensitivity:
    """The checked arguments of `sensitivity()`."""

    request: Request
    statistic: str
    dependences: list[float] | None
    threshold: float | None

    @classmethod
    def of(
        cls, request: Request, statistic: str, dependence: object, threshold: float | None
    ) -> Sensitivity:
        """Check the arguments."""
        if threshold is not None and not checks.is_number(threshold):
            raise OptionError(f"threshold={threshold!r} must be a finite number.")
        if dependence is None:
            return cls(request, statistic, None, threshold)
        several = isinstance(dependence, Sequence | pl.Series) or np.ndim(dependence) > 0  # type: ignore[arg-type]
        values: list[Any] = list(dependence) if several else [dependence]  # type: ignore[call-overload]
        if not values or not all(map(checks.is_number, values)):
            raise OptionError(
                f"dependence={dependence!r} must be a finite number, or a list of them."
            )
        return cls(request, statistic, [float(value) for value in values], threshold)

    def frame(self) -> Frame:
        """One row for each domain, target and dependence."""
        study = self.request.study
        further = ("effective_size", *(() if self.threshold is None else _TIPPING))
        own = {"target": pl.String, "dependence": pl.Float64, **ESTIMATES}
        own |= dict.fromkeys(further, pl.Float64)
        by = by_schema(study, self.request.grouping, list(own))

        def build(solved: Solved) -> pl.DataFrame:
            plain = study.evaluation(solved, self.request.grouping)
            targets, domains = solved.numbers("sensitivity()"), plain.domains.frame(by)
            frames = [part for y in targets for part in self._of_target(solved, y, domains)]
            rows = pl.concat(frames)
            return rows[np.arange(rows.height).reshape(len(frames), -1).T.ravel()]

        return study.frame({**by, **own}, build)

    def _at(self, solved: Solved, y: Number, dependence: float) -> tuple[Rows, Floats]:
        """The estimates and the effective sizes."""
        request, statistic = self.request, Each(self.statistic, [y])
        evaluation = request.study.evaluation(_tilted(solved, y, dependence), request.grouping)
        spread, naive = evaluation.spread(statistic), evaluation.naive_of(self.statistic, [y])
        return request.rows(evaluation, [y.name], spread, naive), evaluation.effective_size

    def _of_target(self, solved: Solved, y: Number, domains: pl.DataFrame) -> list[pl.DataFrame]:
        at, sd = cache(partial(self._at, solved, y)), y.moments["sample"].sd or 1.0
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
