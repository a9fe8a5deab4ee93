"""The outcome model of the population, fitted by the likelihood of the sample.

A sample unit's target has the density π(x, y) f(y | x) / P(selected | x), where the log odds of π
are a(x) + b(x) t, and t is the standardised target.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.covariates import Number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, ones
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import link_terms, mean_terms
from polars_nonprob.kernels.tilted import Moment, tilted_moments
from polars_nonprob.models.curves import Curve, InversePropensity, Values
from polars_nonprob.models.outcome.checks import residual_sd
from polars_nonprob.models.outcome.glm import Outcome
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver, furthest


def standardised(target: Number, y: Floats | float) -> Floats:
    """t."""
    moments = target.moments["sample"]
    return (np.asarray(y) - moments.mean) / moments.sd


@dataclass(frozen=True)
class Split(Equations):
    """Writes the fitted log odds as a(x) + b(x) t, by a regression that has no residual.

    Unlike the selection model's own columns, a and b give π at any value of the target.
    """

    level: Columns
    slope: Columns
    target: Number
    selection: Block
    sides = ("sample",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return self.level, self.slope

    @property
    def given(self) -> tuple[Block, ...]:
        return (self.selection,)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        t, one = standardised(self.target, chunk[self.target]), ones(chunk.size)
        gap = eta[2] - eta[0] - eta[1] * t
        slopes = {(0, 0): -one, (0, 1): -t, (0, 2): one, (1, 0): -t, (1, 1): -t * t, (1, 2): t}
        return RowTerms({0: gap, 1: gap * t}, slopes)

    def setup(self, solver: Solver) -> Setup:
        start = np.zeros(self.level.width + self.slope.width)
        return Setup(start, (1.0, 1.0), solver.data.size["sample"])

    def failure(self, solver: Solver, root: Root) -> str:
        return (
            f"The selection model cannot be extended to other values of {self.target.name!r}. "
            "Drop the target's interactions, or merge the levels in which it hardly varies."
        )


def standard_form(target: Number, eta: Sequence[Floats]) -> tuple[Floats, Floats]:
    """A and B of the log odds A + B e in the normal residual e, from μ, σ, a and b."""
    mean, sigma, level, slope = eta
    spread = np.where(sigma > 0, sigma, np.nan) / target.moments["sample"].sd
    return level + slope * standardised(target, mean), slope * spread


def _chained(target: Number, eta: Sequence[Floats], moment: Moment) -> list[Floats]:
    """The derivatives of a moment of e in μ, σ, a and b."""
    (mean, sigma, _, slope), sd = eta, target.moments["sample"].sd
    by_b = moment.by_level * standardised(target, mean) + moment.by_slope * sigma / sd
    return [moment.by_level * slope / sd, moment.by_slope * slope / sd, moment.by_level, by_b]


def _normal_mean(
    target: Number, eta: Sequence[Floats], first: Moment
) -> tuple[Floats, list[Floats]]:
    """The sample's E(y | x) = μ + σ E e, and its derivatives."""
    slopes = [eta[1] * slope for slope in _chained(target, eta, first)]
    return eta[0] + eta[1] * first.value, [1 + slopes[0], first.value + slopes[1], *slopes[2:]]


def _binary_mean(target: Number, eta: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
    """The sample's P(y = 1 | x), whose log odds gain log π(x, 1) − log π(x, 0)."""
    t0, t1 = standardised(target, 0.0), standardised(target, 1.0)
    no, yes = (link_terms("logit", eta[1] + eta[2] * t) for t in (t0, t1))
    mean, slope = mean_terms("binomial", eta[0] + np.log(yes.p / no.p))
    return mean, [slope, slope * (yes.up - no.up), slope * (yes.up * t1 - no.up * t0)]


@dataclass(frozen=True)
class SampleLikelihood(Equations):
    """The scores of β, and of σ if there is a column `spread` for it, given a and b.

    They say that y, and for a normal target its squared residual, have their sample expectations.
    If `sigma` is given, the second equation only holds σ at that value.
    """

    columns: Columns
    spread: Columns | None
    target: Number
    odds: tuple[Block, ...]
    sigma: float | None = None
    sides = ("sample",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,) if self.spread is None else (self.columns, self.spread)

    @property
    def given(self) -> tuple[Block, ...]:
        return self.odds

    @property
    def _ordinary(self) -> Outcome:
        return Outcome(self.columns, self.target, "binomial" if self.spread is None else "gaussian")

    def mean(self, eta: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        """E(y | x) in the sample, and its derivative in each linear predictor."""
        if self.spread is None:
            return _binary_mean(self.target, eta)
        return _normal_mean(self.target, eta, tilted_moments(*standard_form(self.target, eta))[1])

    def chance(self, eta: Sequence[Floats]) -> Floats:
        """P(selected | x)."""
        if self.spread is not None:
            return tilted_moments(*standard_form(self.target, eta))[0]
        odds = (eta[1] + eta[2] * standardised(self.target, y) for y in (0.0, 1.0))
        no, yes, share = (link_terms("logit", value).p for value in (*odds, eta[0]))
        return no + share * (yes - no)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        y = chunk[self.target]
        if self.spread is None:
            mean, slopes = _binary_mean(self.target, eta)
            return RowTerms({0: y - mean}, {(0, k): -slope for k, slope in enumerate(slopes)})
        _, first, second = tilted_moments(*standard_form(self.target, eta))
        mean, slopes = _normal_mean(self.target, eta, first)
        own = {(0, k): -slope for k, slope in enumerate(slopes)}
        if self.sigma is not None:
            return RowTerms({0: y - mean, 1: self.sigma - eta[1]}, own | {(1, 1): -ones(y.size)})
        # Divided so, both equations are in the target's units.
        residual, sigma, unit = y - eta[0], eta[1], 2 * self.target.moments["sample"].sd
        squares = [sigma**2 * slope for slope in _chained(self.target, eta, second)]
        squares[0] += 2 * residual
        squares[1] += 2 * sigma * second.value
        return RowTerms(
            {0: y - mean, 1: (residual**2 - sigma**2 * second.value) / unit},
            own | {(1, k): -slope / unit for k, slope in enumerate(squares)},
        )

    def setup(self, solver: Solver) -> Setup:
        ordinary, y = self._ordinary, self.target.moments["sample"]
        plain, near = ordinary.setup(solver), solver.attempt(ordinary)
        usable = near.solved[0] and not near.drifting.any() and not solver.starts("outcome")
        start = near.theta[0] if usable else plain.start
        if self.spread is None:
            return Setup(start, (None,), y.weight)
        sigma = residual_sd(solver, self.columns, near.theta[0], self.target)
        unit = y.sd + 1e-6 * abs(y.mean)
        return Setup(np.append(start, self.sigma or sigma), (unit, unit), unit * y.weight)

    def failure(self, solver: Solver, root: Root) -> str:
        moved = root.theta[0] - solver.once(("setup", self), self.setup).start
        return (
            f"The sample likelihood of {self.target.name!r} has no maximum that could be found. "
            f"The coefficients of {furthest(self, moved)} moved furthest. Transform a skewed "
            "target, or use method='empirical_likelihood', which needs no outcome model."
        )

    def review(self, solver: Solver, root: Root) -> None:
        self._ordinary.review(solver, root)


@dataclass(frozen=True)
class OfLikelihood(Curve):
    """Base class of curves of a solved `SampleLikelihood`, whose own blocks are `solved`."""

    solved: tuple[Block, ...]

    @property
    def equations(self) -> SampleLikelihood:
        """The model."""
        equations = self.solved[0].equations
        assert isinstance(equations, SampleLikelihood)
        return equations

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.solved + self.equations.odds

    def eta(self, chunk: Chunk) -> list[Floats]:
        """The linear predictors of the outcome model, then a and b."""
        return [block.eta(chunk) for block in self.blocks]


@dataclass(frozen=True)
class SampleMean(OfLikelihood):
    """E(y | x) among those who join."""

    def compute(self, chunk: Chunk) -> Values:
        mean, slopes = self.equations.mean(self.eta(chunk))
        return Values(mean, dict(zip(self.blocks, slopes, strict=True)))


@dataclass(frozen=True)
class InverseChance(OfLikelihood):
    """1/π(x, y) for the sample, and 1/P(selected | x) for rows without a target. No slopes."""

    known: InversePropensity

    def compute(self, chunk: Chunk) -> Values:
        if chunk.side == "sample":
            return Values(self.known.at(chunk).value, {})
        return Values(1 / self.equations.chance(self.eta(chunk)), {})

    def recipe(self) -> Recipe:
        target, (mean, *sigma, a, b) = self.equations.target, (k.recipe() for k in self.blocks)
        y = target.moments["sample"]
        if sigma:
            chance = recipes.logistic_normal(
                a + b * ((mean - y.mean) / y.sd), b * (sigma[0] / y.sd)
            )
        else:
            odds = (a + b * float(standardised(target, value)) for value in (0.0, 1.0))
            no, yes, share = (recipes.glm_mean("binomial", value) for value in (*odds, mean))
            chance = no + share * (yes - no)
        return recipes.by_rows(self.known.recipe(), 1 / chance)
