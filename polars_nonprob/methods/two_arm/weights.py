"""Inclusion probabilities and weights of rows, under one draw or over the posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from polars_nonprob.data import recipes
from polars_nonprob.data.covariates import Number
from polars_nonprob.data.predictors import linear
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.inference.sums import WeightedMean, WeightedSum
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.two_arm.columns import ModelColumns
from polars_nonprob.models.curves import Curve, Observed, Product, Response, Values
from polars_nonprob.solve.equations import Block


class Chance(Encoder[Floats]):
    """The mean of a probability over (draws, columns) coefficients, as (1, rows).

    `slopes` are those of its logit in the blocks of `scores`, if the sandwich is to follow it.
    """

    def __init__(
        self, columns: ModelColumns, theta: Floats, slopes: Mapping[Block, float] | None = None
    ) -> None:
        super().__init__()
        self.columns, self.theta, self.kept = columns, theta, len(theta) > 1
        self.slopes = slopes or {}

    def encode(self, chunk: Chunk) -> Floats:
        if len(self.theta) == 1:
            return expit(self.columns.eta(chunk, self.theta))
        place, batches = self.columns.distinct(chunk)
        means = [expit(batch @ self.theta.T).mean(axis=1) for batch in batches]
        return np.concatenate(means)[place][None]

    def inverse(self, chunk: Chunk, factor: Floats | float = 1.0) -> Values:
        """`factor` over the probability."""
        inverse = 1 / chunk[self]
        slopes = {block: slope * factor * (1 - inverse) for block, slope in self.slopes.items()}
        return Values(factor * inverse, slopes)

    def quantiles(self, chunk: Chunk, shares: Sequence[float]) -> Floats:
        """The (shares, rows) posterior quantiles."""
        place, batches = self.columns.distinct(chunk)
        found = [np.quantile(batch @ self.theta.T, shares, axis=1) for batch in batches]
        return expit(np.hstack(found))[:, place]

    def recipe(self) -> Recipe:
        """The recipe of the mean."""
        parts = self.columns.parts
        pieces = np.split(self.theta, np.cumsum([part.width for part in parts[:-1]]), axis=1)
        eta = recipes.add(*map(linear, parts, pieces))
        return recipes.average(recipes.glm_mean("binomial", eta))


@dataclass(frozen=True)
class Threshold(Curve):
    """1 where the survey's inclusion probability is at least `least`, and 0 elsewhere."""

    survey: Chance
    least: float

    @property
    def _limit(self) -> float:
        # Equal rows must not be parted by rounding.
        return self.least * (1 - 1e-9)

    def compute(self, chunk: Chunk) -> Values:
        return Values((chunk[self.survey] >= self._limit).astype(np.float64), {})

    def recipe(self) -> Recipe:
        return recipes.at_most(self._limit, self.survey.recipe())


@dataclass(frozen=True)
class PosteriorWeight(Curve):
    """1/π of the sample, or 0 below the threshold. `survey` is the other arm, if modelled."""

    own: Chance
    survey: Chance | None = None
    threshold: Threshold | None = None

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(self.own.slopes)

    def compute(self, chunk: Chunk) -> Values:
        weight = self.own.inverse(chunk)
        if self.threshold is None:
            return weight
        kept = self.threshold.at(chunk).value
        slopes = {block: np.where(kept, slope, 0.0) for block, slope in weight.slopes.items()}
        return Values(np.where(kept, weight.value, 0.0), slopes)

    def mean(self, response: Response) -> WeightedMean:
        """The weighted mean. Rows below the threshold keep the 1 − π of their scores."""
        weight, y = replace(self, threshold=None), Observed(response)
        if self.threshold is None:
            return WeightedMean.of("sample", weight, y)
        total = WeightedSum("sample", weight, Product(self.threshold, y))
        return WeightedMean(total, WeightedSum("sample", weight, self.threshold))

    def recipe(self) -> Recipe:
        weight = 1 / self.own.recipe()
        return recipes.where(self.threshold.recipe(), weight, 0.0) if self.threshold else weight


@dataclass(frozen=True)
class Smoothing(Curve):
    """What turns a survey row's design weight into the inverse of its modelled probability."""

    survey: Chance
    design_weight: Number

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(self.survey.slopes)

    def compute(self, chunk: Chunk) -> Values:
        return self.survey.inverse(chunk, 1 / chunk[self.design_weight])
