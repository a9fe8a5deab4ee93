"""The empirical likelihood of the sample and of a survey's respondents together.

The population puts a mass in proportion to a k on each sample row, with k = 1/π, and to b d e on
each respondent, with e = 1/P(response). The likelihood is Σ log a + Σ log b, where a and b average
1, subject to

    Σ_sample a k x = Σ_survey b d e x,        Σ_survey b d e t = T.

With the multipliers λ and κ of these constraints, and ν₁ and ν₂ of the averages,

    a = 1 / (ν₁ + c k xᵀλ),        b = 1 / (ν₂ + c d e (tᵀκ − xᵀλ)).

The constant c only keeps the blocks on one scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.covariates import Number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, ones
from polars_nonprob.errors import ConvergenceError, listing
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import weight_terms
from polars_nonprob.methods.nonignorable.adjustments import WeightEquations, positive_inverse
from polars_nonprob.methods.nonignorable.constraints import Constraints, at_bound, search
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver, furthest

# The positions of the blocks. The last two exist only with a response model.
SELECTION, _LAMBDA, _SAMPLE, _SURVEY, RESPONSE, _KAPPA = range(6)


@dataclass(frozen=True)
class Nonresponse(Equations):
    """Σ_survey d e t = T: the logistic response model by itself."""

    columns: Columns
    totals: tuple[float, ...]
    sides = ("reference",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        weight, slope = weight_terms("logit", eta[0])
        return RowTerms({0: weight}, {(0, 0): slope})

    def prior(self, theta: Floats) -> tuple[Floats, Floats]:
        return -np.array([self.totals]), np.zeros((1, 1, 1))

    def setup(self, solver: Solver) -> Setup:
        start = solver.start(self.columns, "response", None, 0.0)
        return Setup(start, (None,), solver.data.size["reference"])

    def failure(self, solver: Solver, root: Root) -> str:
        return (
            "The response model has no solution: no response rates below 1 raise the survey's "
            f"totals of {furthest(self, root.theta[0])} to those in totals=. Give the survey its "
            "weights from before any adjustment for nonresponse, or use fewer response terms."
        )


@dataclass(frozen=True)
class TwoSample(WeightEquations):
    """The stationary point of the likelihood in all coefficients and multipliers.

    Attributes
    ----------
    base
        The survey's weight d as a column. A stored row counts its sum of weights, and so stands
        for that sum over d respondents.
    """

    constraints: Constraints
    scalar: Columns
    base: Number
    rate: float
    nonresponse: Nonresponse | None

    @property
    def blocks(self) -> tuple[Columns, ...]:
        further = () if self.nonresponse is None else (self.nonresponse.columns,) * 2
        return (*self.constraints.blocks, self.scalar, self.scalar, *further)

    def weight(self, eta: Sequence[Floats]) -> tuple[Floats, dict[int, Floats]]:
        k, slope = weight_terms("logit", eta[SELECTION])
        a = positive_inverse(eta[_SAMPLE] + self.rate * k * eta[_LAMBDA])
        slopes = {SELECTION: slope * eta[_SAMPLE], _LAMBDA: -self.rate * k**2, _SAMPLE: -k}
        return a * k, {block: a**2 * value for block, value in slopes.items()}

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        if chunk.side == "sample":
            return _dual(eta, SELECTION, {_LAMBDA: 1.0}, _SAMPLE, self.rate, 1.0)
        base = chunk[self.base]
        if self.nonresponse is None:
            return _dual(eta, None, {_LAMBDA: -1.0}, _SURVEY, self.rate * base, 1 / base)
        signs = {_LAMBDA: -1.0, _KAPPA: 1.0}
        return _dual(eta, RESPONSE, signs, _SURVEY, self.rate * base, 1 / base)

    def prior(self, theta: Floats) -> tuple[Floats, Floats] | None:
        if self.nonresponse is None:
            return None
        value = np.zeros((1, theta.shape[1]))
        value[0, self.spans[_KAPPA]] = -self.rate * np.array(self.nonresponse.totals)
        return value, np.zeros((1, 1, 1))

    def setup(self, solver: Solver) -> Setup:
        """Start where a = b = 1, with each model fitted by itself."""
        further, extra = [], np.zeros(self.constraints.columns.width)
        if self.nonresponse is not None:
            root = solver.attempt(self.nonresponse)
            if not root.solved[0] or root.drifting.any():
                raise ConvergenceError(self.nonresponse.failure(solver, root))
            block = Block(self.nonresponse, 0, root.theta)
            extra = solver.tables.reference.sum(partial(_unseen, block, self.constraints.columns))
            further = [root.theta[0], np.zeros(root.theta.size)]
        root = search(solver, self.constraints, extra)
        if not root.solved[0]:
            raise ConvergenceError(self.constraints.failure(solver, root))
        start = np.concatenate([root.theta[0], [1.0, 1.0], *further])
        units = (None, 1.0, 1.0, 1.0, None, 1.0)[: len(self.blocks)]
        return Setup(start, units, solver.data.size["sample"])

    def _unbounded(self, root: Root) -> list[str]:
        held = at_bound(self.constraints.geometry, root.theta[0, self.spans[SELECTION]])
        return [self.constraints.selection.names[k] for k in np.flatnonzero(held)]

    def failure(self, solver: Solver, root: Root) -> str:
        if names := self._unbounded(root):
            return (
                f"The two-sample likelihood has no maximum: the coefficient of {listing(names)} "
                "tends to infinity, as if everyone at one end of the target had joined. Check "
                "which terms belong in selection, or use method='empirical_likelihood'."
            )
        moved = root.theta[0] - solver.once(("setup", self), self.setup).start
        return (
            "The two-sample likelihood has no maximum that could be found. The coefficients of "
            f"{furthest(self, moved)} moved furthest. Use fewer terms, or "
            "method='empirical_likelihood', which settles for constraints that nearly hold."
        )

    def review(self, solver: Solver, root: Root) -> None:
        if root.drifting.any() or self._unbounded(root):
            raise ConvergenceError(self.failure(solver, root))

    def allows_limit(self, full: Root) -> bool:
        return False

    def recipe(self, eta: Sequence[Recipe]) -> Recipe:
        k = recipes.inverse_propensity("logit", eta[SELECTION])
        return 1 / recipes.positive(eta[_SAMPLE] + self.rate * k * eta[_LAMBDA]) * k


def _unseen(response: Block, columns: Columns, chunk: Chunk) -> Floats:
    """The totals that the survey's nonrespondents add."""
    return chunk[columns].gradient(chunk.count, np.exp(-response.eta(chunk)))[0]


def _dual(
    eta: Sequence[Floats],
    model: int | None,
    signs: dict[int, float],
    scalar: int,
    size: Floats | float,
    units: Floats | float,
) -> RowTerms:
    """The gradient and Hessian of units × (log D − ν), with D = ν + size × k × Σ sign × η.

    k is the inverse probability of the block `model`, or 1 without one.
    """
    one = ones(eta[0].shape[1])
    k, slope = (one, 0 * one) if model is None else weight_terms("logit", eta[model])
    pull = sum(sign * eta[block] for block, sign in signs.items())
    share = positive_inverse(eta[scalar] + size * k * pull)
    first = {scalar: one} | {block: sign * size * k for block, sign in signs.items()}
    second = {}
    if model is not None:
        first[model], second[model, model] = size * slope * pull, -size * slope * pull
        for block, sign in signs.items():
            second[model, block] = second[block, model] = sign * size * slope
    scores = {j: units * (share * value - (j == scalar)) for j, value in first.items()}
    slopes = {
        (i, j): units * share * (second.get((i, j), 0.0) - share * first[i] * first[j])
        for i in first
        for j in first
    }
    return RowTerms(scores, slopes)
