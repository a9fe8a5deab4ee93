"""The spread of a fit's weights, and the warnings that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.layout import Layout
from polars_nonprob.data.profile import Moments
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.errors import warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.sums import describe
from polars_nonprob.models.curves import Curve
from polars_nonprob.solve.solver import Solver

_DESIGN_EFFECT = 5.0
_UNCOVERED = 0.1


@dataclass(frozen=True)
class WeightSummary:
    """The weights of the sample's units."""

    moments: Moments

    @property
    def total(self) -> float:
        """Their sum."""
        return self.moments.mean * self.moments.weight

    @property
    def design_effect(self) -> float:
        """Kish's 1 + CV²."""
        return 1 + (self.moments.sd / self.moments.mean) ** 2

    @property
    def effective_size(self) -> float:
        """(Σ w)² / Σ w²."""
        return self.moments.weight / self.design_effect


def curve_values(curve: Curve, chunk: Chunk) -> Floats:
    """A curve's (rows,) values on the full data."""
    return curve.at(chunk).value[0]


def replicate_values(curve: Curve, chunk: Chunk) -> Floats:
    """A curve's (replicates, rows) values."""
    return curve.at(chunk).value


def summarise(solver: Solver, weight: Curve) -> WeightSummary:
    """Summarise weights on the full data."""
    return solver.once(
        ("spread", weight), lambda full: WeightSummary(curve_moments(full.tables.sample, weight))
    )


def curve_moments(table: Table, curve: Curve) -> Moments:
    """A summary of a curve's values on the full data."""
    return table.sum(partial(_describe, curve))


def _describe(weight: Curve, chunk: Chunk) -> Moments:
    return Moments(*describe(curve_values(weight, chunk), chunk.count[0]), None)


def review_weights(
    solver: Solver,
    weight: Curve,
    *,
    on_reference: bool,
    inverse_propensity: Curve | None = None,
    trimmed: bool = False,
) -> None:
    """Warn of extreme weights and, if the reference's rows have weights too, of poor overlap.

    Where the weights were adjusted further, the overlap is judged by `inverse_propensity`.
    """
    spread, problems = summarise(solver, weight), []
    if spread.design_effect > _DESIGN_EFFECT:
        largest = f"{spread.moments.high:,.4g}, " * solver.data.counts_units
        problems.append(
            f"The weights are extreme: the largest is {largest}"
            f"{spread.moments.high / spread.moments.mean:,.3g} times their mean."
        )
    if on_reference and solver.data.base.totals is None:
        inverse = inverse_propensity or weight
        limit = summarise(solver, inverse).moments.high * (1 + 1e-9)
        beyond = solver.tables.reference.sum(partial(_beyond, inverse, limit))
        if (share := beyond / solver.data.size["reference"]) > _uncovered(solver):
            problems.append(
                f"The overlap is poor: {share:.0%} of the population has a lower propensity than "
                "any sample row."
            )
    if problems:
        state = "That is after trimming" if trimmed else "Nothing was trimmed"
        warn(
            "extreme_weights",
            f"{' '.join(problems)} The effective sample size is {spread.effective_size:,.1f} of "
            f"{spread.moments.weight:,.0f}, and intervals may be too short. {state}: "
            "consider coarser terms, or a narrower population.",
        )


def _uncovered(solver: Solver) -> float:
    """The share of the population beyond the sample that chance alone rarely explains."""
    return _UNCOVERED + 20 / solver.data.sampling.units(solver.data.size["sample"])


def _beyond(weight: Curve, limit: float, chunk: Chunk) -> float:
    return float(chunk.count[0][curve_values(weight, chunk) > limit].sum())


def review_ranges(solver: Solver, layout: Layout) -> None:
    """Warn if an outcome model must extrapolate to much of the reference."""
    numbers = dict.fromkeys(f.number for slot in layout.slots for f in slot.features)
    wider = [
        number
        for number in numbers
        if "reference" in number.moments
        and (
            number.moments["reference"].low < number.moments["sample"].low
            or number.moments["reference"].high > number.moments["sample"].high
        )
    ]
    for number, outside in zip(
        wider, solver.tables.reference.sum(partial(_outside, wider)) if wider else (), strict=True
    ):
        if (share := outside / solver.data.size["reference"]) > _uncovered(solver):
            seen = number.moments["sample"]
            warn(
                "poor_overlap",
                f"The overlap is poor: {share:.0%} of the population lies outside the sample's "
                f"range of {number.name!r}, {seen.low:g} to {seen.high:g}. The effective sample "
                "size there is 0, so the estimate rests on the form of the model. To do without "
                "that, filter the reference to this range.",
            )


def _outside(numbers: list[Number], chunk: Chunk) -> list[float]:
    def weight(number: Number) -> float:
        x, seen = chunk[number], number.moments["sample"]
        return float(chunk.count[(x < seen.low) | (x > seen.high)].sum())

    return [weight(number) for number in numbers]
