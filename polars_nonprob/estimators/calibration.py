"""Calibration and post-stratification: Σ_sample w y, with weights that meet the margins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.covariates import Number, require_number
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import ConvergenceError, InputError, OptionError, counted, warn
from polars_nonprob.estimators.base import Coefficients, Estimator
from polars_nonprob.inference.sums import Part
from polars_nonprob.models import trimming
from polars_nonprob.models.calibration import Calibration, CalibrationToKnown, Distance
from polars_nonprob.models.chaining import Scaled, column_totals, scalar
from polars_nonprob.models.curves import (
    Constant,
    Curve,
    Observed,
    Response,
    variable_of,
)
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.leverage import steadied
from polars_nonprob.models.margins import Margins
from polars_nonprob.models.outcome import OutcomeModel
from polars_nonprob.models.overlap import curve_values, review_ranges, review_weights, summarise
from polars_nonprob.models.selection import SelectionModel
from polars_nonprob.options.weighting import Trim


@dataclass(frozen=True)
class Calibrated(Estimator):
    """Base weights, calibrated and then perhaps trimmed.

    Attributes
    ----------
    base
        A column, a selection model that is refitted with the rest, or None for equal weights.
    outcome
        A model whose predictions are one more margin. Each target then has weights of its own.
    """

    margins: Margins
    distance: Distance
    base: Variable | SelectionModel | None
    trim: Trim | None
    outcome: OutcomeModel | None = None
    weighted = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return "poststratify" if self.margins.cells else "calibrate"

    @property
    def has_propensity(self) -> bool:  # type: ignore[override]
        return isinstance(self.base, SelectionModel)

    @property
    def weights_by_target(self) -> bool:  # type: ignore[override]
        return self.outcome is not None

    @property
    def imputes(self) -> bool:  # type: ignore[override]
        return self.outcome is not None

    @property
    def terms(self) -> Terms:
        if isinstance(self.base, SelectionModel) and self.margins.apart is not None:
            return self.base.terms
        terms = self.margins.terms
        return terms if self.outcome is None else terms.union(self.outcome.terms)

    @property
    def summary_columns(self) -> dict[str, type]:
        own: dict[str, type] = {"base_weights": str, "margin_error": float}
        if isinstance(self.base, SelectionModel):
            own |= self.base.summary_columns
        return own | (trimming.SUMMARY_COLUMNS if self.trim else {})

    def options(self) -> dict[str, Any]:
        found = {} if self.outcome is None else self.outcome.options()
        if not self.margins.cells:
            found["method"] = self.distance.method
        if isinstance(self.base, SelectionModel):
            first = dict(self.base.options())
            return {"base_weights": f"ipw({first.pop('method')})", **first, **found}
        return found | {"base_weights": None if self.base is None else self.base.name}

    def findings(self, fitter: Fitter, responses: Sequence[Response]) -> dict[str, Any]:
        weights = self._all_weights(fitter, responses)
        gaps = [self.margins.gaps(fitter, weight).relative.max() for weight in weights]
        found: dict[str, Any] = {"margin_error": max(gaps)}
        if isinstance(self.base, SelectionModel):
            found |= self.base.findings(fitter)
        if self.trim and len(weights) == 1 and isinstance(weights[0], trimming.TrimmedWeight):
            found |= trimming.trim_findings(fitter, weights[0], self.trim, self.margins)
        return found

    def equations(self, fitter: Fitter, response: Response | None) -> Calibration:
        """The calibration whose weights serve a response."""
        columns, base = self.margins.columns(fitter), self._base(fitter)
        if self.margins.apart is not None:
            totals = self.margins.totals(fitter, columns)
            return CalibrationToKnown(columns, base, self.distance, offset=totals, named=True)
        further: tuple[Curve, ...] = ()
        if self.outcome is not None:
            target = _target_of(fitter, response)
            prediction = self.prediction(fitter, target)
            scaling = partial(self._scaling, prediction, target)
            if found := fitter.once(("prediction margin", target), scaling):
                further = (Scaled(prediction, *found),)
        one = scalar(fitter) if further else None
        return Calibration(columns, base, self.distance, further, one, named=True)

    def _scaling(
        self, prediction: Curve, target: Number, full: Fitter
    ) -> tuple[float, float] | None:
        """The factor and centre that standardise predictions, unless other margins imply them."""
        columns, seen = self.margins.columns(full), summarise(full, prediction).moments
        if seen.sd > 1e-12 * abs(seen.mean):
            standard = Scaled(prediction, 1 / seen.sd, seen.mean)
            cross = column_totals(full.tables.sample, columns, standard) / seen.weight
            if cross @ np.linalg.solve(full.moments(columns).metric, cross) < 1 - 1e-10:
                return 1 / seen.sd, seen.mean
        warn(
            f"The predictions of {target.name!r} are constant or collinear with the other "
            "margins, which already calibrate them. They were dropped from the calibration."
        )
        return None

    def _base(self, fitter: Fitter) -> Curve:
        """The base weights. They are scaled to the population wherever that changes no weight."""
        base: Curve = Constant(1.0)
        if isinstance(self.base, SelectionModel):
            base = self.base.weight(fitter)
        elif self.base is not None:
            base = Observed(_checked_base(fitter, self.base))
        size = self.margins.source(fitter).data.size["reference"]
        scaled = Scaled(base, size / summarise(fitter, base).total)
        if self.distance.bounds is None and (self.margins.terms.intercept or self.margins.cells):
            return scaled
        if self.base is not None:
            return base
        # Here the level of the equal weights matters, so its variance does too.
        return Calibration(scalar(fitter), scaled, Distance("linear")).curve(fitter)

    def _calibrated(self, fitter: Fitter, response: Response | None) -> Curve:
        equations = self.equations(fitter, response)
        try:
            return steadied(fitter, equations).curve(fitter)
        except ConvergenceError:
            if not (reasons := self.margins.impossible(fitter, equations.base, self.distance)):
                raise
        bounds, remedy = self.distance.bounds, "Check these totals, merge levels or drop terms"
        if bounds is not None:
            remedy += ", or widen the bounds, which limit each weight over its base weight"
        rest = f"; and {len(reasons) - 5:,} more" if len(reasons) > 5 else ""
        raise ConvergenceError(
            f"No weights{f' within bounds={bounds}' if bounds else ''} can meet the margins: "
            f"{'; '.join(reasons[:5])}{rest}. {remedy}."
        )

    def weight(self, fitter: Fitter, response: Response | None) -> Curve:
        weight = self._calibrated(fitter, response)
        return trimming.trimmed_weight(fitter, weight, self.trim) if self.trim else weight

    def _all_weights(self, fitter: Fitter, responses: Sequence[Response]) -> list[Curve]:
        if self.outcome is None:
            return [self.weight(fitter, None)]
        return [self.weight(fitter, response) for response in responses]

    def inverse_propensity(self, fitter: Fitter, response: Response | None) -> Curve | None:
        if isinstance(self.base, SelectionModel):
            return self.base.inverse_propensity(fitter)
        return None

    def prediction(self, fitter: Fitter, response: Response) -> Curve:
        assert self.outcome is not None
        return self.outcome.prediction(fitter, response)

    def parts(self, fitter: Fitter, response: Response) -> list[Part]:
        return [Part.of("sample", self.weight(fitter, response), Observed(response))]

    def coefficients(self, fitter: Fitter, responses: Sequence[Response]) -> list[Coefficients]:
        found = []
        if isinstance(self.base, SelectionModel):
            found += [Coefficients("selection", None, block) for block in self.base.blocks(fitter)]
        if self.outcome is not None:
            for y in responses:
                found += [
                    Coefficients("outcome", y.name, b) for b in self.outcome.blocks(fitter, y)
                ]
        elif not self.margins.cells:
            (block,) = fitter.solve(self.equations(fitter, None))
            found.append(Coefficients("calibration", None, block))
        return found

    def review(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        inverse, source = self.inverse_propensity(fitter, None), self.margins.source(fitter)
        if inverse is None:
            review_ranges(source, source.data.layout(self.terms))
        for weight in self._all_weights(fitter, responses):
            if isinstance(weight, trimming.TrimmedWeight):
                trimming.review_margins(fitter, weight, self.margins)
            if (low := summarise(fitter, weight).moments.low) < 0:
                count = fitter.tables.sample.sum(partial(_negative, weight))
                warn(
                    f"Linear calibration gives {counted(count, 'row')} a negative weight, down to "
                    f"{low:,.4g}. For weights that are not negative, use method='raking' or "
                    "bounds=(0, float('inf'))."
                )
            review_weights(
                fitter,
                weight,
                on_reference=inverse is not None,
                inverse_propensity=inverse,
                trimmed=self.trim is not None,
            )


def _negative(weight: Curve, chunk: Chunk) -> float:
    return float(chunk.count[0][curve_values(weight, chunk) < 0].sum())


def _checked_base(fitter: Fitter, variable: Variable) -> Number:
    number = require_number(fitter.data.column(variable, "sample"), "base_weights=")
    seen = number.moments["sample"]
    if seen.low < 0 or seen.high == 0:
        raise InputError(
            f"base_weights: {number.name!r} runs from {seen.low:g} to {seen.high:g}. Weights may "
            "not be negative, or all 0. Correct or remove these rows."
        )
    return number


def _target_of(fitter: Fitter, response: Response | None) -> Number:
    """The target whose weights serve a response: the only one, or the one that it derives from."""
    targets = [require_number(target, "outcome=") for target in fitter.data.targets]
    assert response is not None
    variable = variable_of(response)
    for target in targets:
        if len(targets) == 1 or target.variable.source == variable.source:
            return target
    raise OptionError(
        f"In this fit each target has weights of its own, and {variable.name!r} is not a target. "
        "Pick one with fit.update(target=...)."
    )
