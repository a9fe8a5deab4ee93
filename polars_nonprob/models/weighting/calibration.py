"""Calibration: weights b F(xᵀλ), near the base weights b, that reproduce the reference's totals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, ones
from polars_nonprob.data.variables import Side
from polars_nonprob.errors import ConvergenceError, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import mean_terms
from polars_nonprob.models.chaining import blocks_of, while_solving
from polars_nonprob.models.curves import Curve, Slopes, Values, combined
from polars_nonprob.solve.ascent import ascend
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup, TableSystem
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver, furthest

# The slope of a ratio that sits at a bound. It keeps the Jacobian invertible while all the rows of
# a level are there.
_AT_BOUND = 1e-7


@dataclass(frozen=True)
class Distance:
    """The ratio F(η) of a weight to its base weight. F(0) = F′(0) = 1.

    ====================  =====================================
    raking                exp(η), cut at the bounds
    linear                1 + η, cut at the bounds
    logit                 a logistic curve between the bounds
    empirical_likelihood  1 / (1 − η)
    ====================  =====================================
    """

    method: str
    bounds: tuple[float, float] | None = None

    @property
    def positive(self) -> bool:
        """Whether no weight can be negative."""
        return self.method != "linear" or (self.bounds is not None and self.bounds[0] >= 0)

    def at(self, eta: Floats) -> tuple[Floats, Floats]:
        """F and F′. They are NaN outside the domain, which makes the solver step back."""
        if self.method == "empirical_likelihood":
            ratio = np.where(eta < 1, 1 / (1 - eta), np.nan)
            return ratio, ratio**2
        if self.method == "logit":
            low, high, rate, offset = self._logistic
            share, slope = mean_terms("binomial", rate * eta + offset)
            return low + (high - low) * share, (high - low) * rate * slope
        ratio = np.exp(eta) if self.method == "raking" else 1 + eta
        slope = ratio if self.method == "raking" else np.ones_like(eta)
        if self.bounds is None:
            return ratio, slope
        cut = np.clip(ratio, *self.bounds)
        return cut, np.where(cut == ratio, slope, _AT_BOUND)

    def recipe(self, eta: Recipe) -> Recipe:
        """The recipe of F."""
        if self.method == "empirical_likelihood":
            return 1 / recipes.positive(1 - eta)
        if self.method == "logit":
            low, high, rate, offset = self._logistic
            return low + (high - low) * recipes.glm_mean("binomial", rate * eta + offset)
        ratio = recipes.exp(eta) if self.method == "raking" else 1 + eta
        return ratio if self.bounds is None else recipes.clip(ratio, *self.bounds)

    @property
    def _logistic(self) -> tuple[float, float, float, float]:
        """The bounds, and the slope and the intercept of the curve's log odds."""
        assert self.bounds is not None
        low, high = self.bounds
        return low, high, (high - low) / ((1 - low) * (high - 1)), math.log((1 - low) / (high - 1))


@dataclass(frozen=True)
class Calibration(Equations):
    """Σ_reference d x − Σ_sample b F(xᵀλ) x + offset = 0.

    Attributes
    ----------
    further
        Curves that join x, such as predictions. Each has a block of the columns `one`.
    offset
        What is added to the reference's totals of `columns`.
    shift
        A curve without parameters that is added to F.
    moved
        A curve whose totals over the sample are added as well.
    named
        Whether this is the model that ``start=`` calls "calibration".
    """

    columns: Columns
    base: Curve
    distance: Distance
    further: tuple[Curve, ...] = ()
    one: Columns | None = None
    offset: Floats | None = field(default=None, compare=False)
    shift: Curve | None = None
    named: bool = False
    moved: Curve | None = None

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,) + (() if self.one is None else (self.one,) * len(self.further))

    @property
    def given(self) -> tuple[Block, ...]:
        return blocks_of((self.base, *self.further, *filter(None, [self.moved])))

    @property
    def constant_side(self) -> Side | None:
        return None if self.further else "reference"

    def weights(
        self, chunk: Chunk, eta: Sequence[Floats], base: Values, further: list[Values]
    ) -> tuple[Floats, list[Floats], Slopes]:
        """The weights, their slopes in this model's blocks, and those in the given blocks."""
        pairs = list(zip(eta[1:], further, strict=False))
        ratio, slope = self.distance.at(sum((k * z.value for k, z in pairs), eta[0]))
        if self.shift is not None:
            ratio = ratio + self.shift.at(chunk).value
        slope = base.value * slope
        earlier = combined((ratio, base.slopes), *((slope * k, z.slopes) for k, z in pairs))
        return base.value * ratio, [slope, *(slope * z.value for z in further)], earlier

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        further = [while_solving(curve, chunk) for curve in self.further]
        place: dict[Block | int, int] = {
            block: len(self.blocks) + k for k, block in enumerate(self.given)
        }
        factors, terms = [Values(ones(chunk.size), {}), *further], RowTerms({}, {})
        if chunk.side == "reference":
            for j, z in enumerate(factors):
                terms.scores[j] = z.value
                terms.slopes.update({(j, place[b]): slope for b, slope in z.slopes.items()})
            return terms
        weight, own, earlier = self.weights(chunk, eta, while_solving(self.base, chunk), further)
        for j, (value, slopes) in enumerate(factors):
            terms.scores[j] = -value * weight
            terms.slopes.update({(j, k): -value * slope for k, slope in enumerate(own)})
            through = combined((-value, earlier), (-weight, slopes))
            terms.slopes.update({(j, place[b]): slope for b, slope in through.items()})
        if self.moved is not None:
            moved = while_solving(self.moved, chunk)
            terms.scores[0] = terms.scores[0] + moved.value
            terms.slopes.update({(0, place[b]): slope for b, slope in moved.slopes.items()})
        return terms

    def carried(self, chunk: Chunk, columns: Columns) -> Floats | float:
        return 0.0 if self.moved is None or columns != self.columns else self.moved.at(chunk).value

    def prior(self, theta: Floats) -> tuple[Floats, Floats] | None:
        if self.offset is None:
            return None
        return np.append(self.offset, np.zeros(len(self.further))), np.zeros(1)

    def setup(self, solver: Solver) -> Setup:
        start = np.zeros(self.spans[-1].stop)
        if self.named and solver.starts("calibration"):
            start[self.spans[0]] = solver.start(self.columns, "calibration", None, 0.0)
        unit = 1.0 if self.distance == Distance("linear") else None
        return Setup(start, (unit,) * len(self.blocks), solver.data.size["reference"])

    def restart(self, system: TableSystem, start: Floats, root: Root) -> Floats | None:
        return None if self.distance.bounds is None else ascend(system, start, root)

    def failure(self, solver: Solver, root: Root) -> str:
        # Where there is no solution, λ runs off in a direction that separates the reference's
        # totals from all that the weights can reach. Its large entries are the margins at fault.
        theta, remedy = root.theta[0], "or use method='linear', which allows negative weights"
        if self.distance.bounds is not None:
            remedy = "or widen bounds="
        elif self.distance.method == "linear":
            remedy = "or check the base weights"
        amounts = theta if theta.any() else root.value[0]
        return (
            f"Calibration (method={self.distance.method!r}) found no weights that meet all the "
            f"margins together. Those in conflict are {self._names(amounts)}. Check their totals, "
            f"merge levels, drop terms, {remedy}."
        )

    def _names(self, amounts: Floats) -> str:
        own, rest = np.split(np.abs(amounts), [self.columns.width])
        if own.size > 1 and not self.columns.layout.slots[0].parts:
            own[0] = 0.0
        names = furthest(Calibration(self.columns, self.base, self.distance), own)
        return f"{names} and the predictions" if (rest >= 0.3 * own.max()).any() else names

    def review(self, solver: Solver, root: Root) -> None:
        # Beside the pole of the empirical likelihood, steps are short even far from the root.
        missed = np.abs(root.value).max() / solver.data.size["reference"]
        if missed > max(1e-3, 1e3 * solver.control.tol):
            raise ConvergenceError(self.failure(solver, root))
        if root.drifting.any():
            limit = "0" if self.distance.bounds is None else "at a bound"
            warn(
                "extreme_weights",
                f"The margins of {self._names(root.theta[0] * root.drifting[0])} can only just be "
                f"met: the weights of some rows are {limit}.",
            )

    def curve(self, solver: Solver) -> Curve:
        """Solve, and give the weights."""
        return CalibratedWeight(solver.solve(self), self)


@dataclass(frozen=True)
class CalibrationToKnown(Calibration):
    """The same for totals that `offset` holds in full, whatever the fit's reference."""

    sides: ClassVar[tuple[Side, ...]] = ("sample",)

    @property
    def constant_side(self) -> Side | None:
        return None


@dataclass(frozen=True)
class CalibratedWeight(Curve):
    """b F(xᵀλ)."""

    own: tuple[Block, ...]
    equations: Calibration

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.own + self.equations.given

    def compute(self, chunk: Chunk) -> Values:
        model, eta = self.equations, [block.eta(chunk) for block in self.own]
        further = [curve.at(chunk) for curve in model.further]
        weight, own, earlier = model.weights(chunk, eta, model.base.at(chunk), further)
        return Values(weight, earlier | dict(zip(self.own, own, strict=True)))

    def recipe(self) -> Recipe:
        model, (eta, *slopes) = self.equations, (block.recipe() for block in self.own)
        further = (k * z.recipe() for k, z in zip(slopes, model.further, strict=True))
        ratio = model.distance.recipe(recipes.add(eta, *further))
        return model.base.recipe() * (ratio + (model.shift.recipe() if model.shift else 0.0))
