"""Inclusion probabilities and weights of rows, under one draw or over the posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.two_arm.columns import ModelColumns
from polars_nonprob.models.curves import Curve, Values


class Chance(Encoder[Floats]):
    """The mean of a probability over (draws, columns) coefficients, as (1, rows)."""

    def __init__(self, columns: ModelColumns, theta: Floats) -> None:
        super().__init__()
        self.columns, self.theta, self.kept = columns, theta, len(theta) > 1

    def encode(self, chunk: Chunk) -> Floats:
        if len(self.theta) == 1:
            return expit(self.columns.eta(chunk, self.theta))
        place, batches = self.columns.distinct(chunk)
        means = [expit(batch @ self.theta.T).mean(axis=1) for batch in batches]
        return np.concatenate(means)[place][None]

    def quantiles(self, chunk: Chunk, shares: Sequence[float]) -> Floats:
        """The (shares, rows) posterior quantiles."""
        place, batches = self.columns.distinct(chunk)
        found = [np.quantile(batch @ self.theta.T, shares, axis=1) for batch in batches]
        return expit(np.hstack(found))[:, place]


@dataclass(frozen=True)
class Threshold(Curve):
    """1 where the survey's inclusion probability is at least `least`, and 0 elsewhere."""

    survey: Chance
    least: float

    def compute(self, chunk: Chunk) -> Values:
        # Equal rows must not be parted by rounding.
        return Values((chunk[self.survey] >= self.least * (1 - 1e-9)).astype(np.float64), {})


@dataclass(frozen=True)
class PosteriorWeight(Curve):
    """1/π of the sample, or 0 below the threshold. `survey` is the other arm, if modelled."""

    own: Chance
    survey: Chance | None = None
    threshold: Threshold | None = None

    def compute(self, chunk: Chunk) -> Values:
        weight = 1 / chunk[self.own]
        if self.threshold is not None:
            weight = np.where(self.threshold.at(chunk).value, weight, 0.0)
        return Values(weight, {})


@dataclass(frozen=True)
class Smoothing(Curve):
    """What turns a survey row's design weight into the inverse of its modelled probability."""

    survey: Chance
    design_weight: Number

    def compute(self, chunk: Chunk) -> Values:
        return Values(1 / (chunk[self.survey] * chunk[self.design_weight]), {})
