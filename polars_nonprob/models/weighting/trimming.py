"""Trimming: weights clip(k w, lower, upper), where k keeps the sum of the weights w."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.quantiles import table_quantiles
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import InputError, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import mean_terms
from polars_nonprob.models.chaining import blocks_of, scalar, while_solving
from polars_nonprob.models.curves import (
    Constant,
    Curve,
    OfBlock,
    Response,
    Slopes,
    Values,
    combined,
)
from polars_nonprob.models.overlap import curve_values, review_weights, summarise
from polars_nonprob.models.selection.model import SelectionModel
from polars_nonprob.models.weighting.margins import Margins
from polars_nonprob.options.weighting import Trim
from polars_nonprob.solve.ascent import ascend
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup, TableSystem
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver

SUMMARY_COLUMNS: dict[str, type] = {
    "trim_lower": float,
    "trim_upper": float,
    "trimmed": int,
    "broken_margins": int,
}
# A margin counts as met if it is missed by less, relative to its size.
_MET = 1e-7


@dataclass(frozen=True)
class _OfWeights(Equations):
    """Base class of equations for one number, summed over the sample's weights."""

    one: Columns
    weight: Curve
    sides = ("sample",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.one,)

    def _terms(self, score: Floats, slope: Floats, earlier: Slopes) -> RowTerms:
        slopes = {(0, 1 + self.given.index(block)): found for block, found in earlier.items()}
        return RowTerms({0: score}, {(0, 0): slope, **slopes})

    def restart(self, system: TableSystem, start: Floats, root: Root) -> Floats:
        return ascend(system, start, root)

    def failure(self, solver: Solver, root: Root) -> str:
        return "trim: the trimmed weights cannot keep their sum. Widen the limits."


@dataclass(frozen=True)
class _Quantile(_OfWeights):
    """Σ_sample share − L((limit + width × η − w) / width) = 0, for the logistic function L.

    A quantile's own equation is a step function. This smooth one has the `share` that puts its
    root at the full fit's exact quantile, and carries that quantile's variance.
    """

    limit: float
    width: float
    share: float

    @property
    def given(self) -> tuple[Block, ...]:
        return self.weight.blocks

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        weight = while_solving(self.weight, chunk)
        below, slope = mean_terms("binomial", eta[0] + (self.limit - weight.value) / self.width)
        earlier = combined((slope / self.width, weight.slopes))
        return self._terms(self.share - below, -slope, earlier)

    def setup(self, solver: Solver) -> Setup:
        return Setup(np.zeros(1), (None,), solver.data.size["sample"])


@dataclass(frozen=True)
class _Limit(OfBlock):
    """The quantile that a `_Quantile` solves for."""

    limit: float
    width: float

    def compute(self, chunk: Chunk) -> Values:
        eta = self.block.eta(chunk)
        return Values(self.limit + self.width * eta, {self.block: np.full_like(eta, self.width)})

    def recipe(self) -> Recipe:
        return self.limit + self.width * self.block.recipe()


def _clipped(
    factor: Floats | float, weight: Values, lower: Values, upper: Values
) -> tuple[Values, Floats]:
    """The trimmed weights with their slopes, and their slope in log(factor)."""
    scaled = factor * weight.value
    under, over = scaled < lower.value, scaled > upper.value
    within = ~under & ~over
    slopes = combined((within * factor, weight.slopes), (under, lower.slopes), (over, upper.slopes))
    return Values(np.clip(scaled, lower.value, upper.value), slopes), within * scaled


@dataclass(frozen=True)
class _Rescaling(_OfWeights):
    """Σ_sample w − clip(exp(η) w) = 0."""

    lower: Curve
    upper: Curve

    @property
    def given(self) -> tuple[Block, ...]:
        return blocks_of((self.weight, self.lower, self.upper))

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        weight, *limits = (while_solving(c, chunk) for c in (self.weight, self.lower, self.upper))
        cut, slope = _clipped(np.exp(eta[0]), weight, *limits)
        earlier = combined((1.0, weight.slopes), (-1.0, cut.slopes))
        # With every row at a limit, the solver still needs to know which way to go.
        slope = slope + 1e-9 * np.abs(weight.value)
        return self._terms(weight.value - cut.value, -slope, earlier)

    def setup(self, solver: Solver) -> Setup:
        return Setup(np.zeros(1), (None,), summarise(solver, self.weight).total)


@dataclass(frozen=True)
class TrimmedWeight(Curve):
    """clip(k w, lower, upper). `factor` holds log k, unless k is 1."""

    weight: Curve
    lower: Curve
    upper: Curve
    factor: Block | None = None

    @property
    def blocks(self) -> tuple[Block, ...]:
        own = () if self.factor is None else (self.factor,)
        return own + blocks_of((self.weight, self.lower, self.upper))

    def compute(self, chunk: Chunk) -> Values:
        factor = 1.0 if self.factor is None else np.exp(self.factor.eta(chunk))
        curves = (self.weight, self.lower, self.upper)
        cut, slope = _clipped(factor, *(curve.at(chunk) for curve in curves))
        return cut if self.factor is None else Values(cut.value, cut.slopes | {self.factor: slope})

    def recipe(self) -> Recipe:
        factor = 1.0 if self.factor is None else recipes.exp(self.factor.recipe())
        return recipes.clip(factor * self.weight.recipe(), self.lower.recipe(), self.upper.recipe())


def trimmed_weight(solver: Solver, weight: Curve, trim: Trim) -> TrimmedWeight:
    """Apply `trim` to weights."""
    plan = solver.once(("limits", weight, trim), partial(_limits, weight, trim))
    lower, upper = (
        Constant(limit)
        if not width
        else _Limit(
            solver.solve(_Quantile(scalar(solver), weight, limit, width, share))[0], limit, width
        )
        for limit, width, share in plan
    )
    if not trim.rescale:
        return TrimmedWeight(weight, lower, upper)
    (factor,) = solver.solve(_Rescaling(scalar(solver), weight, lower, upper))
    return TrimmedWeight(weight, lower, upper, factor)


def _limits(weight: Curve, trim: Trim, full: Solver) -> list[tuple[float, float, float]]:
    """The lower and the upper limit, each with the width and share of its `_Quantile`, or zeros."""
    seen = summarise(full, weight).moments
    limits = [(-np.inf, 0.0, 0.0), (np.inf, 0.0, 0.0)]
    unit = seen.mean if trim.relative or not full.data.counts_units else 1.0
    for end, given in enumerate((trim.lower, trim.upper)):
        if given is not None:
            limits[end] = (float(given) * unit, 0.0, 0.0)
    for end, share in enumerate(trim.quantiles or ()):
        if 0 < share < 1:
            reach = min(share, 1 - share, seen.weight ** (-1 / 3)) / 2
            shares, values = share + reach * np.arange(-1, 2), partial(curve_values, weight)
            near = table_quantiles(full.tables.sample, values, shares, seen.low, seen.high)
            limit = float(near[1])
            if abs(limit - (seen.low, seen.high)[end]) > 1e-12 * seen.mean:
                width = float(max((near[2] - near[0]) / 4, 0.03 * abs(limit), 1e-3 * seen.sd))
                below = full.tables.sample.sum(partial(_below, weight, limit, width))
                limits[end] = (limit, width, below / seen.weight)
    (lower, _, _), (upper, _, _) = limits
    if trim.rescale and not lower < seen.mean < upper:
        end_name, limit = ("upper", upper) if upper <= seen.mean else ("lower", lower)
        raise InputError(
            f"trim: the {end_name} limit is {limit / unit:,.6g} and the mean weight "
            f"{seen.mean / unit:,.6g}, so the weights cannot keep their sum. Put the limits on "
            "either side of the mean, as pn.Trim(4, relative=True) does, or let the sum change "
            "with pn.Trim(..., rescale=False)."
        )
    return limits


def _below(weight: Curve, limit: float, width: float, chunk: Chunk) -> float:
    below, _ = mean_terms("binomial", (limit - weight.at(chunk).value) / width)
    return float((chunk.count * below).sum())


def _at_limits(cut: TrimmedWeight, chunk: Chunk) -> float:
    value, lower, upper = (curve.at(chunk).value for curve in (cut, cut.lower, cut.upper))
    return float(chunk.count[(value == lower) | (value == upper)].sum())


def _broken(solver: Solver, cut: TrimmedWeight, margins: Margins) -> list[str]:
    """The margins that the weights met until they were trimmed, the worst first."""
    before, after = margins.gaps(solver, cut.weight), margins.gaps(solver, cut)
    met = max(_MET, 10 * solver.control.tol**2)
    return [
        f"{after.names[k]!r} ({after.weighted[k]:,.8g} against {after.reference[k]:,.8g})"
        for k in np.argsort(-after.relative, kind="stable")
        if before.relative[k] <= met < after.relative[k]
    ]


def trim_findings(
    solver: Solver, cut: TrimmedWeight, trim: Trim, margins: Margins
) -> dict[str, Any]:
    """The entries of `SUMMARY_COLUMNS`."""
    plan = solver.once(("limits", cut.weight, trim), partial(_limits, cut.weight, trim))
    unit = 1.0 if solver.data.counts_units else summarise(solver, cut).moments.mean
    lower, upper = (limit / unit if np.isfinite(limit) else None for limit, _, _ in plan)
    return {
        "trim_lower": lower,
        "trim_upper": upper,
        "trimmed": round(solver.tables.sample.sum(partial(_at_limits, cut))),
        "broken_margins": len(_broken(solver, cut, margins)),
    }


def review_margins(solver: Solver, cut: TrimmedWeight, margins: Margins) -> None:
    """Warn of the margins that trimming broke."""
    if broken := _broken(solver, cut, margins):
        rest = f", and {len(broken) - 5:,} more" if len(broken) > 5 else ""
        remedy = (
            "To limit the weights and keep the margins, use calibrate(method='raking') with "
            "bounds= in place of trim=. Bounds limit each weight over its base weight."
        )
        if margins.cells:
            remedy = "A cell's total fixes its weights: to even them out, merge cells instead."
        warn(
            "imbalance",
            f"Trimming broke margins that the weights had met: {', '.join(broken[:5])}{rest}. "
            f"balance() shows them all. {remedy}",
        )


@dataclass(frozen=True)
class Trimmed(SelectionModel):
    """Another model's weights, trimmed. Its propensities stay as they are."""

    model: SelectionModel
    trim: Trim

    @property
    def summary_columns(self) -> dict[str, type]:
        return self.model.summary_columns | SUMMARY_COLUMNS

    def options(self) -> dict[str, Any]:
        return self.model.options()

    def blocks(self, solver: Solver) -> tuple[Block, ...]:
        return self.model.blocks(solver)

    def weight(self, solver: Solver, response: Response | None = None) -> TrimmedWeight:
        return trimmed_weight(solver, self.model.weight(solver), self.trim)

    def inverse_propensity(self, solver: Solver, response: Response | None = None) -> Curve:
        return self.model.inverse_propensity(solver)

    def findings(self, solver: Solver, responses: Sequence[Response] = ()) -> dict[str, Any]:
        own = trim_findings(solver, self.weight(solver), self.trim, Margins(self.terms))
        return self.model.findings(solver, responses) | own

    def review(self, solver: Solver) -> None:
        cut, inverse = self.weight(solver), self.inverse_propensity(solver)
        review_margins(solver, cut, Margins(self.terms))
        review_weights(solver, cut, on_reference=True, inverse_propensity=inverse, trimmed=True)
