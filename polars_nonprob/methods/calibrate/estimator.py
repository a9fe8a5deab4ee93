"""Calibration and post-stratification: Σ_sample w y, with weights that meet the margins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.covariates import Number, require_number
from polars_nonprob.data.layout import Layout
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Frame, Variable
from polars_nonprob.errors import ConvergenceError, InputError, OptionError, counted, warn
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.calibrate.leverage import steadied
from polars_nonprob.models.chaining import Scaled, column_totals, scalar
from polars_nonprob.models.curves import Constant, Curve, Observed, Response, variable_of
from polars_nonprob.models.outcome.model import OutcomeModel
from polars_nonprob.models.overlap import curve_values, review_ranges, review_weights, summarise
from polars_nonprob.models.protocols import (
    Coefficients,
    HasCoefficients,
    Summarised,
    Weights,
)
from polars_nonprob.models.selection.model import SelectionModel
from polars_nonprob.models.weighting import trimming
from polars_nonprob.models.weighting.calibration import Calibration, CalibrationToKnown, Distance
from polars_nonprob.models.weighting.margins import Margins
from polars_nonprob.models.weighting.widening import widened_curve
from polars_nonprob.options.weighting import Trim
from polars_nonprob.results.diagnostics.balance import OwnTargets
from polars_nonprob.results.estimates.frames import EstimateOptions
from polars_nonprob.results.protocols import Profiled, not_profiled
from polars_nonprob.results.report.accounts import Account
from polars_nonprob.solve.solver import Solver

_NAMES = {
    "raking": "Raking",
    "linear": "Linear calibration",
    "logit": "Logit calibration",
    "empirical_likelihood": "Calibration by empirical likelihood",
}


@dataclass(frozen=True)
class BaseWeights:
    """Gives the base weights, at any scale."""

    base: Variable | SelectionModel | None

    def __call__(self, solver: Solver) -> Curve:
        if isinstance(self.base, SelectionModel):
            return self.base.weight(solver)
        return Constant(1.0) if self.base is None else Observed(_checked_base(solver, self.base))


@dataclass(frozen=True)
class Calibrated(Estimator, Weights, HasCoefficients, Summarised, Profiled, OwnTargets):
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

    @property
    def name(self) -> str:
        return "poststratify" if self.margins.cells else "calibrate"

    @property
    def account(self) -> Account:
        if self.margins.cells:
            name = "Poststratification"
            steps = (
                "Each combination of the variables below is weighted to its share of the reference."
            )
        else:
            name = _NAMES[self.distance.method]
            steps = "The sample is weighted to match the reference on the variables below."
        if isinstance(self.base, SelectionModel):
            steps += " The starting weights come from a model of the chance of being in the sample."
        elif self.base is not None:
            steps += f" The starting weights are those of {self.base.name}."
        if self.outcome is not None:
            steps += " Each target's weights also match the mean of its predictions."
        return Account(name, steps)

    @property
    def by_target(self) -> bool:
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

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        weights = self._all_weights(solver, responses)
        gaps = [self.margins.gaps(solver, weight).relative.max() for weight in weights]
        found: dict[str, Any] = {"margin_error": max(gaps)}
        if isinstance(self.base, SelectionModel):
            found |= self.base.findings(solver, responses)
        if self.trim and len(weights) == 1 and isinstance(weights[0], trimming.TrimmedWeight):
            found |= trimming.trim_findings(solver, weights[0], self.trim, self.margins)
        return found

    def equations(self, solver: Solver, response: Response | None) -> Calibration:
        """The calibration whose weights serve a response."""
        columns, base = self.margins.columns(solver), self._base(solver)
        offset = self.margins.change(solver, columns.layout)[columns.positions]
        if (moved := self.margins.moved(solver, columns)) is not None:
            offset = np.zeros_like(offset)
        if self.margins.apart is not None:
            offset = offset + self.margins.totals(solver, columns)
            return CalibrationToKnown(
                columns, base, self.distance, offset=offset, named=True, moved=moved
            )
        further: tuple[Curve, ...] = ()
        if self.outcome is not None:
            target = _target_of(solver, response)
            prediction = self.outcome.prediction(solver, target)
            scaling = partial(self._scaling, prediction, target)
            if found := solver.once(("prediction margin", target), scaling):
                further = (Scaled(prediction, *found),)
        one = scalar(solver) if further else None
        return Calibration(
            columns, base, self.distance, further, one, offset, named=True, moved=moved
        )

    def target_change(self, solver: Solver, layout: Layout) -> Floats:
        if self.margins.apart is not None:
            return np.zeros(layout.width)
        return self.margins.change(solver, layout)

    def _scaling(
        self, prediction: Curve, target: Number, full: Solver
    ) -> tuple[float, float] | None:
        """The factor and centre that standardise predictions, unless other margins imply them."""
        columns, seen = self.margins.columns(full), summarise(full, prediction).moments
        if seen.sd > 1e-12 * abs(seen.mean):
            standard = Scaled(prediction, 1 / seen.sd, seen.mean)
            cross = column_totals(full.tables.sample, columns, standard) / seen.weight
            if cross @ np.linalg.solve(full.moments(columns).metric, cross) < 1 - 1e-10:
                return 1 / seen.sd, seen.mean
        warn(
            "dropped_columns",
            f"The predictions of {target.name!r} are constant or collinear with the other "
            "margins, which already calibrate them. They were dropped from the calibration.",
        )
        return None

    def _base(self, solver: Solver) -> Curve:
        """The base weights. They are scaled to the population wherever that changes no weight."""
        base, data = BaseWeights(self.base)(solver), self.margins.source(solver).data
        scaled = Scaled(base, data.size["reference"] / summarise(solver, base).total)
        if self.distance.bounds is None and (self.margins.terms.intercept or self.margins.cells):
            return scaled
        counted_in = solver.data.size_known if isinstance(self.base, SelectionModel) else True
        if self.base is not None and counted_in == data.size_known:
            return base
        # Here the level that the weights were brought to matters, so its variance does too.
        return Calibration(scalar(solver), scaled, Distance("linear")).curve(solver)

    def _calibrated(self, solver: Solver, response: Response | None) -> Curve:
        equations = self.equations(solver, response)
        try:
            return widened_curve(solver, steadied(solver, equations))
        except ConvergenceError:
            if not (reasons := self.margins.impossible(solver, equations.base, self.distance)):
                raise
        bounds, remedy = self.distance.bounds, "Check these totals, merge levels or drop terms"
        if bounds is not None:
            remedy += ", or widen the bounds, which limit each weight over its base weight"
            size = self.margins.source(solver).data.size["reference"]
            if (
                not bounds[0]
                <= (ratio := size / summarise(solver, equations.base).total)
                <= bounds[1]
            ):
                remedy = (
                    "Bounds limit each weight over its base weight, so multiply the base weights "
                    f"by {ratio:.6g}, to bring them to the population's size"
                )
        rest = f"; and {len(reasons) - 5:,} more" if len(reasons) > 5 else ""
        raise ConvergenceError(
            f"No weights{f' within bounds={bounds}' if bounds else ''} can meet the margins: "
            f"{'; '.join(reasons[:5])}{rest}. {remedy}."
        )

    def weight(self, solver: Solver, response: Response | None) -> Curve:
        weight = self._calibrated(solver, response)
        return trimming.trimmed_weight(solver, weight, self.trim) if self.trim else weight

    def _all_weights(self, solver: Solver, responses: Sequence[Response]) -> list[Curve]:
        if self.outcome is None:
            return [self.weight(solver, None)]
        return [self.weight(solver, response) for response in responses]

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        return [WeightedMean.of("sample", self.weight(solver, response), Observed(response))]

    def coefficients(self, solver: Solver, responses: Sequence[Response]) -> list[Coefficients]:
        found = self.base.coefficients(solver, ()) if isinstance(self.base, SelectionModel) else []
        if self.outcome is not None:
            found += self.outcome.coefficients(solver, responses)
        elif not self.margins.cells:
            (block,) = solver.solve(self.equations(solver, None))
            found.append(Coefficients("calibration", None, block))
        return found

    def likelihood_interval(self, asked: EstimateOptions) -> Frame:
        from polars_nonprob.methods.calibrate.likelihood_interval import likelihood_interval

        options = asked.analysis.options
        if self.distance.method != "empirical_likelihood" or not self.margins.terms.intercept:
            raise not_profiled()
        if self.trim or options.pop_size is not None or options.variance is None:
            raise OptionError(
                "likelihood_interval() profiles the weighted mean under untrimmed weights, and "
                "needs its variance. Use fit.update(trim=None, pop_size=None, variance='analytic')."
            )
        return likelihood_interval(asked, self.equations)

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        base, source = self.base, self.margins.source(solver)
        inverse = base.inverse_propensity(solver) if isinstance(base, SelectionModel) else None
        if inverse is None:
            review_ranges(source, source.data.layout(self.terms))
        for weight in self._all_weights(solver, responses):
            if isinstance(weight, trimming.TrimmedWeight):
                trimming.review_margins(solver, weight, self.margins)
            if (low := summarise(solver, weight).moments.low / source.data.shown_unit) < 0:
                count = solver.tables.sample.sum(partial(_negative, weight))
                warn(
                    "negative_weights",
                    f"Linear calibration gives {counted(count, 'row')} a negative weight, down to "
                    f"{low:,.4g}. For weights that are not negative, use method='raking' or "
                    "bounds=(0, float('inf')).",
                )
            review_weights(
                solver,
                weight,
                on_reference=inverse is not None,
                inverse_propensity=inverse,
                trimmed=self.trim is not None,
            )


def _negative(weight: Curve, chunk: Chunk) -> float:
    return float(chunk.count[0][curve_values(weight, chunk) < 0].sum())


def _checked_base(solver: Solver, variable: Variable) -> Number:
    number = require_number(solver.data.column(variable, "sample"), "base_weights=")
    seen = number.moments["sample"]
    if seen.low < 0 or seen.high == 0:
        raise InputError(
            f"base_weights: {number.name!r} runs from {seen.low:g} to {seen.high:g}. Weights may "
            "not be negative, or all 0. Correct or remove these rows."
        )
    return number


def _target_of(solver: Solver, response: Response | None) -> Number:
    """The target whose weights serve a response: the only one, or the one that it derives from."""
    targets = [require_number(target, "outcome=") for target in solver.data.targets]
    assert response is not None
    variable = variable_of(response)
    for target in targets:
        if len(targets) == 1 or target.variable.source == variable.source:
            return target
    raise OptionError(
        f"In this fit each target has weights of its own, and {variable.name!r} is not a target. "
        "Pick one with fit.update(target=...)."
    )
