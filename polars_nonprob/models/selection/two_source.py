"""The exact likelihood of the two stacked sources, whose units may overlap unseen.

A row of the stack is the sample's with the chance π c / (π c + ρ r). Here ρ is its chance of being
drawn for the survey, and c and r are the chances that the two frames cover it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.covariates import Covariate, Number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Side, Variable
from polars_nonprob.errors import ConvergenceError, InputError, listing, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import link_terms, mean_terms
from polars_nonprob.models.chaining import while_solving
from polars_nonprob.models.curves import (
    Constant,
    Curve,
    InversePropensity,
    Observed,
    Prediction,
    Product,
    Response,
    Values,
)
from polars_nonprob.models.overlap import summarise
from polars_nonprob.models.selection.model import Propensity, SelectionModel
from polars_nonprob.models.selection.propensity import Selection, link_of, stacked_terms
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.rank import estimable, independent, require_levels
from polars_nonprob.solve.solver import Solver, furthest


@dataclass(frozen=True)
class Inclusion(Equations):
    """Σ_survey (1 − d ρ(x)) x = 0: a logistic model of who in the population was drawn.

    Its ρ is the chance given x alone, also where the design used more than x.
    """

    columns: Columns
    weights: Number
    sides = ("reference",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        chance, slope = mean_terms("binomial", eta[0])
        return RowTerms({0: 1 / chunk[self.weights] - chance}, {(0, 0): -slope})

    def setup(self, solver: Solver) -> Setup:
        require_rank_in_reference(solver, self.columns, "inclusion model")
        rows = solver.data.base.readings["reference"].profile.rows
        level = link_of("logit", min(rows / solver.data.size["reference"], 0.99))
        return Setup(solver.start(self.columns, "inclusion", None, level), (None,), rows)

    def failure(self, solver: Solver, root: Root) -> str:
        moved = root.theta[0] - solver.once(("setup", self), self.setup).start
        return (
            "The model of the survey's inclusion probabilities did not converge. The coefficients "
            f"of {furthest(self, moved)} moved furthest: look for survey weights below 1 there, or "
            "give other terms with pn.TwoArm(terms=...)."
        )


@dataclass(frozen=True)
class TwoSource(Equations):
    """The scores of the exact likelihood.

    Attributes
    ----------
    rival
        ρ r / c.
    weights
        The survey's weights. The likelihood counts each row once, so its terms divide by them.
    """

    columns: Columns
    link: str
    rival: Curve
    weights: Number | None

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,)

    @property
    def given(self) -> tuple[Block, ...]:
        return self.rival.blocks

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        (p, up, _, bend), rival = link_terms(self.link, eta[0]), while_solving(self.rival, chunk)
        terms = stacked_terms(chunk.side, p / (p + rival.value), up, bend)
        once = 1.0 if chunk.side == "sample" or self.weights is None else 1 / chunk[self.weights]
        score, slope, through = (once * term for term in terms)
        slopes = {
            (0, k + 1): through * rival.slopes[b] / rival.value for k, b in enumerate(self.given)
        }
        return RowTerms({0: score}, {(0, 0): slope, **slopes})

    def setup(self, solver: Solver) -> Setup:
        near = Selection(self.columns, "wvl", self.link).setup(solver)
        rows = solver.data.base.readings["reference"].profile.rows
        return Setup(near.start, near.units, min(near.scale, rows if self.weights else np.inf))

    def failure(self, solver: Solver, root: Root) -> str:
        moved = root.theta[0] - solver.once(("setup", self), self.setup).start
        return (
            f"The selection model (method='two_arm', link={self.link!r}) has no maximum. The "
            f"coefficients of {furthest(self, moved)} moved furthest, so the sources may not "
            "overlap there. Merge levels, drop terms, or filter both sources to where they overlap."
        )

    def review(self, solver: Solver, root: Root) -> None:
        review_likelihood(self, self.link, solver, root)

    def allows_limit(self, full: Root) -> bool:
        return bool(full.drifting.any())


def require_rank_in_reference(solver: Solver, columns: Columns, model: str) -> None:
    """Fail unless a model that is fitted on the reference can tell its columns apart there."""
    metric = solver.layout_moments(columns.layout, "reference").metric
    kept = independent(metric[np.ix_(columns.positions, columns.positions)])
    if not kept.all():
        raise InputError(
            f"The columns {listing(np.array(columns.names, object)[~kept])} of the {model} are "
            "constant or collinear in the reference, on which it is fitted. Merge levels, or drop "
            "these terms."
        )


def review_likelihood(equations: Equations, link: str, solver: Solver, root: Root) -> None:
    """Accept a maximum, or a limit in which some propensities are 1. Refuse one where any is 0."""
    if not root.drifting.any():
        if np.linalg.eigvalsh(root.jacobian[0])[-1] >= 0:
            raise ConvergenceError(equations.failure(solver, root))
        return
    work = partial(_least, Block(equations, 0, root.theta), link)
    if min(min(table.map(work)) for table in vars(solver.tables).values()) < 1e-9:
        raise ConvergenceError(equations.failure(solver, root))
    warn(
        "whole_population",
        "The sample seems to be the whole population, or more, for some values of "
        f"{furthest(equations, root.drifting[0] * 1.0)}, where the propensity is taken as 1.",
    )


def _least(block: Block, link: str, chunk: Chunk) -> float:
    return float(link_terms(link, block.eta(chunk)).p.min())


@dataclass(frozen=True)
class _Reciprocal(Curve):
    """1 / a curve without parameters."""

    curve: Curve

    def compute(self, chunk: Chunk) -> Values:
        return Values(1 / self.curve.at(chunk).value, {})

    def recipe(self) -> Recipe:
        return 1 / self.curve.recipe()


@dataclass(frozen=True)
class _Known(Curve):
    """ρ: a column in the sample, and one over the weight in the survey."""

    column: Number
    weights: Number

    def compute(self, chunk: Chunk) -> Values:
        return Values(chunk[self.column] if chunk.side == "sample" else 1 / chunk[self.weights], {})


@dataclass(frozen=True)
class TwoSourceModel(SelectionModel):
    """The propensity by the exact likelihood. A unit's weight is 1 / (π c).

    Attributes
    ----------
    weights
        The survey's weights, or None for a census.
    inclusion
        The sample's column of ρ, or the terms of its model.
    twin
        That column in the survey, if it has it too.
    """

    link: str
    coverage: Variable | float
    reference_coverage: Variable | float
    weights: Variable | None = None
    inclusion: Variable | Terms | None = None
    twin: Variable | None = None

    def options(self) -> dict[str, Any]:
        return {"method": "two_arm", "link": self.link}

    def blocks(self, solver: Solver) -> tuple[Block, ...]:
        columns = Propensity(self.terms, "wvl", self.link).columns(solver)
        covered = _coverage(solver, self.reference_coverage, "reference_coverage")
        rival: Curve = Product(covered, _Reciprocal(_coverage(solver, self.coverage, "coverage")))
        weights = None
        if self.weights is not None:
            weights = _column(solver, self.weights, "reference")
            rival = Product(rival, self._inclusion(solver, columns, weights))
        return solver.solve(TwoSource(columns, self.link, rival, weights))

    def _inclusion(self, solver: Solver, columns: Columns, weights: Number) -> Curve:
        if isinstance(self.inclusion, Variable):
            solver.data.require_size("inclusion=", "leave it out to have it modelled")
            known = _chance(solver.data.column(self.inclusion, "sample"), "inclusion")
            if self.twin is not None:
                twin = _column(solver, self.twin, "reference")
                solver.once(("agreement", twin), partial(_require_agreement, twin, weights))
            return _Known(known, weights)
        assert self.inclusion is not None
        if self.inclusion != self.terms:
            layout = solver.data.layout(self.inclusion)
            require_levels(layout, "inclusion model", both_ways=True)
            columns = estimable(solver, layout, "inclusion model")
        return Prediction(solver.solve(Inclusion(columns, weights))[0], "binomial")

    def weight(self, solver: Solver, response: Response | None = None) -> Curve:
        weight: Curve = InversePropensity(self.blocks(solver)[0], self.link)
        if self.coverage != 1:
            weight = Product(weight, _Reciprocal(_coverage(solver, self.coverage, "coverage")))
        if self.reference_coverage == 1:
            # Not in `review`, which is passed over when the weights are adjusted further.
            solver.once(("sum", self), partial(self._review_sum, weight))
        return weight

    def _review_sum(self, weight: Curve, solver: Solver) -> None:
        spread, size = summarise(solver, weight), solver.data.size["reference"]
        rows = solver.data.base.readings["reference"].profile.rows if self.weights else size
        noise = np.sqrt(spread.design_effect * (1 / spread.moments.weight + 1 / rows))
        if abs(np.log(spread.total / size)) > 0.03 + 3 * noise:
            total, size = (value / solver.data.shown_unit for value in (spread.total, size))
            warn(
                "model_misfit",
                f"The weights sum to {total:,.0f}, and the reference's to {size:,.0f}. So "
                "the model of the propensity, or of the survey's inclusion probabilities, fits "
                "poorly. Add terms, or use method='mle', which needs no model of the survey.",
            )


def _column(solver: Solver, variable: Variable, side: Side) -> Number:
    found = solver.data.column(variable, side)
    if not isinstance(found, Number):
        raise InputError(f"{found.name!r} is text in the {side}. Cast it to a number.")
    return found


def _coverage(solver: Solver, given: Variable | float, argument: str) -> Curve:
    if not isinstance(given, Variable):
        return Constant(given)
    return Observed(_chance(solver.data.covariate(given, solver.data.base), argument))


def _chance(found: Covariate, argument: str) -> Number:
    """Require a column of probabilities."""
    problem = "is text" if not isinstance(found, Number) else "has nulls" if found.nulls else None
    if isinstance(found, Number):
        for side, seen in found.moments.items():
            if seen.low <= 0 or seen.high > 1:
                problem = f"runs from {seen.low:g} to {seen.high:g} in the {side}"
        if problem is None:
            return found
    raise InputError(
        f"{argument}: {found.name!r} {problem}. Give probabilities, above 0 and at most 1."
    )


def _require_agreement(twin: Number, weights: Number, full: Solver) -> None:
    worst = max(full.tables.reference.map(partial(_disagreement, twin, weights)))
    if worst > 0.01:
        raise InputError(
            f"inclusion: in the survey, {twin.name!r} differs from one over the weight "
            f"{weights.name!r} by up to {worst:.0%}. The likelihood needs one chance of being "
            "surveyed for both sources. If the weights were adjusted, adjust this column alike, "
            "or leave inclusion= out to have it modelled."
        )


def _disagreement(twin: Number, weights: Number, chunk: Chunk) -> float:
    return float(np.abs(chunk[twin] * chunk[weights] - 1).max())
