"""Weights that start from 1/π and meet the reference's totals exactly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, ones
from polars_nonprob.data.variables import Side
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import link_terms, weight_terms
from polars_nonprob.models.curves import Curve, Values
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver, furthest


class WeightEquations(Equations):
    """Base class of models whose solution gives each sample row a weight."""

    def weight(self, eta: Sequence[Floats]) -> tuple[Floats, dict[int, Floats]]:
        """The weight, and its derivatives in the linear predictors."""
        raise NotImplementedError

    def recipe(self, eta: Sequence[Recipe]) -> Recipe:
        """The recipe of the weight."""
        raise NotImplementedError


@dataclass(frozen=True)
class Adjusted(Curve):
    """The weight of a model, whose own blocks are `solved`."""

    solved: tuple[Block, ...]

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.solved + self.solved[0].equations.given

    def compute(self, chunk: Chunk) -> Values:
        equations, blocks = self.solved[0].equations, self.blocks
        assert isinstance(equations, WeightEquations)
        weight, slopes = equations.weight([block.eta(chunk) for block in blocks])
        return Values(weight, {blocks[k]: slope for k, slope in slopes.items()})

    def recipe(self) -> Recipe:
        equations = self.solved[0].equations
        assert isinstance(equations, WeightEquations)
        return equations.recipe([block.recipe() for block in self.blocks])


@dataclass(frozen=True)
class _Calibration(WeightEquations):
    """Σ_sample w x − Σ_reference d x = 0."""

    columns: Columns
    selection: Block

    @property
    def given(self) -> tuple[Block, ...]:
        return (self.selection,)

    @property
    def constant_side(self) -> Side:
        return "reference"

    def failure(self, solver: Solver, root: Root) -> str:
        return (
            "No weights of this estimator meet the reference's totals. Those of "
            f"{furthest(self, root.value[0])} are furthest off. Check them, merge levels, or use "
            "estimator='hajek'."
        )


@dataclass(frozen=True)
class Linear(_Calibration):
    """w = k + (k − `fixed`) xᵀλ, with k = 1/π.

    With `fixed` = 0 these are the weights of the regression estimator. With 1, each unit stands
    for itself, and only the k − 1 others that it represents are scaled.
    """

    fixed: float

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,)

    def weight(self, eta: Sequence[Floats]) -> tuple[Floats, dict[int, Floats]]:
        k, slope = weight_terms("logit", eta[1])
        return k + (k - self.fixed) * eta[0], {0: k - self.fixed, 1: slope * (1 + eta[0])}

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        if chunk.side == "reference":
            return RowTerms({0: -ones(chunk.size)}, {})
        weight, slopes = self.weight(eta)
        return RowTerms({0: weight}, {(0, k): slope for k, slope in slopes.items()})

    def setup(self, solver: Solver) -> Setup:
        return Setup(np.zeros(self.columns.width), (1.0,), solver.data.size["reference"])

    def recipe(self, eta: Sequence[Recipe]) -> Recipe:
        k = recipes.inverse_propensity("logit", eta[1])
        return k + (k - self.fixed) * eta[0]


@dataclass(frozen=True)
class Empirical(_Calibration):
    """Kim and Morikawa's w = N p: the largest Σ log p with these totals and Σ p π = n/N.

    The solution is w = 1 / (`rate` xᵀλ + ν π), where `rate` = n/N keeps λ and ν on one scale.
    """

    scalar: Columns
    rate: float

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return self.columns, self.scalar

    def weight(self, eta: Sequence[Floats]) -> tuple[Floats, dict[int, Floats]]:
        link = link_terms("logit", eta[2])
        weight = positive_inverse(self.rate * eta[0] + eta[1] * link.p)
        fall = -(weight**2)
        return weight, {0: fall * self.rate, 1: fall * link.p, 2: fall * eta[1] * link.p * link.up}

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        if chunk.side == "reference":
            return RowTerms({0: -self.rate * ones(chunk.size)}, {})
        (weight, slopes), link = self.weight(eta), link_terms("logit", eta[2])
        both = {(0, k): self.rate * slope for k, slope in slopes.items()}
        both |= {(1, k): link.p * slope for k, slope in slopes.items()}
        both[1, 2] += weight * link.p * link.up
        return RowTerms({0: self.rate * weight, 1: weight * link.p - 1}, both)

    def setup(self, solver: Solver) -> Setup:
        start = np.append(np.zeros(self.columns.width), 1.0)
        return Setup(start, (1.0, 1.0), solver.data.size["sample"])

    def recipe(self, eta: Sequence[Recipe]) -> Recipe:
        chance = recipes.glm_mean("binomial", eta[2])
        return 1 / recipes.positive(self.rate * eta[0] + eta[1] * chance)


def positive_inverse(value: Floats) -> Floats:
    """1/value, or NaN where that is not positive, which makes the solver shorten its step."""
    return 1 / np.where(value > 0, value, np.nan)
