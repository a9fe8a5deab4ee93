"""The likelihoods of a multilevel model, in cells of rows that have the same linear predictors.

Arrays have the cells on their first axis: η is (cells, predictors). A cell's `sums` are the units
in each category, or else its weight and the total of the target.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from polars_nonprob.kernels import normal_means
from polars_nonprob.kernels.jit import Floats

_TINY = 1e-13


class Expansion(NamedTuple):
    """The log likelihood, and each cell's gradient and negative Hessian in its predictors."""

    value: float
    residual: Floats
    curvature: Floats


@dataclass(frozen=True)
class Family(ABC):
    """A likelihood. `outputs` is the number of categories, or 1 for the mean of a number."""

    outputs: int = 1
    name: ClassVar[str]

    @property
    def predictors(self) -> int:
        """The number of linear predictors."""
        return 1

    @property
    def varying(self) -> range:
        """The predictors that have varying effects."""
        return range(1)

    @property
    def regressed(self) -> range:
        """Those that have the fixed effects. Any later ones are a constant each."""
        return range(1)

    def weight(self, sums: Floats) -> Floats:
        """Each cell's units, or its exposure."""
        return sums.sum(axis=1) if self.outputs > 1 else sums[:, 0]

    @abstractmethod
    def expand(self, eta: Floats, sums: Floats) -> Expansion:
        """The likelihood around η."""

    @abstractmethod
    def bend(self, eta: Floats, sums: Floats, curvature: Floats, covariance: Floats) -> Floats:
        """The gradient in η of each cell's trace of curvature × covariance."""

    @abstractmethod
    def means(self, eta: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The (cells, outputs) means and their (cells, outputs, predictors) slopes.

        They are averaged over normal errors with a (cells, varying predictors) `variance`.
        """

    @abstractmethod
    def link(self, means: Floats) -> Floats:
        """Predictors that give these means."""


class Gaussian(Family):
    """Normal errors of variance 1, around the cell's mean."""

    name = "gaussian"

    def expand(self, eta: Floats, sums: Floats) -> Expansion:
        residual = sums[:, 1:] - sums[:, :1] * eta
        squares = (residual**2 / np.where(sums[:, :1] > 0, sums[:, :1], 1.0)).sum()
        return Expansion(-squares / 2, residual, sums[:, :1, None].copy())

    def bend(self, eta: Floats, sums: Floats, curvature: Floats, covariance: Floats) -> Floats:
        return np.zeros_like(eta)

    def means(self, eta: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return eta, np.ones((len(eta), 1, 1))

    def link(self, means: Floats) -> Floats:
        return means


class Poisson(Family):
    """Counts whose mean is the exposure times exp(η)."""

    name = "poisson"

    def expand(self, eta: Floats, sums: Floats) -> Expansion:
        mean = sums[:, :1] * np.exp(eta)
        return Expansion((sums[:, 1:] * eta - mean).sum(), sums[:, 1:] - mean, mean[:, :, None])

    def bend(self, eta: Floats, sums: Floats, curvature: Floats, covariance: Floats) -> Floats:
        return (curvature * covariance)[:, 0]

    def means(self, eta: Floats, variance: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(eta + variance / 2)
        return mean, mean[:, :, None]

    def link(self, means: Floats) -> Floats:
        return np.log(np.maximum(means, 1e-3 * _TINY))


def _logistic(eta: Floats, variance: Floats) -> tuple[Floats, Floats]:
    mean, slope = np.empty(eta.shape), np.empty(eta.shape)
    normal_means.logistic(np.ascontiguousarray(eta), variance.flatten(), mean, slope)
    return mean, slope


class Ordinal(Family):
    """Proportional odds: the log odds of passing cut k are η₀ − η_k, and of the first cut η₀.

    The chance of a category between cuts is that of passing the lower, times that of failing the
    upper, times 1 − exp(−gap). So the likelihood is a binomial one at each cut, and one of gaps.
    """

    name = "ordinal"

    @property
    def predictors(self) -> int:
        return self.outputs - 1

    @property
    def cuts(self) -> Floats:
        """The (cuts, predictors) matrix that gives the log odds."""
        matrix = -np.eye(self.predictors)
        matrix[:, 0] = 1.0
        return matrix

    def expand(self, eta: Floats, sums: Floats) -> Expansion:
        cuts, gaps = self.cuts, -np.diff(self.cuts, axis=0)
        value, residual, weight = _at_cuts(eta @ cuts.T, sums)
        gap, between = eta[:1] @ gaps.T, sums[:, 1:-1]
        if not (gap > 0).all():
            return Expansion(-np.inf, residual, np.zeros((*eta.shape, eta.shape[1])))
        pull = 1 / np.expm1(gap)
        both = np.vstack([cuts, gaps])
        squares = (both[:, :, None] * both[:, None, :]).reshape(len(both), -1)
        curvature = np.hstack([weight, between * (pull * (1 + pull))]) @ squares
        return Expansion(
            value + (between * np.log(-np.expm1(-gap))).sum(),
            np.hstack([residual, between * pull]) @ both,
            curvature.reshape(*eta.shape, -1),
        )

    def bend(self, eta: Floats, sums: Floats, curvature: Floats, covariance: Floats) -> Floats:
        half = np.tanh(eta @ self.cuts.T / 2)
        change = (sums[:, 1:] + sums[:, :-1]) * (1 - half**2) * half / -4
        return covariance[:, 0, :1] * (change @ self.cuts)

    def means(self, eta: Floats, variance: Floats) -> tuple[Floats, Floats]:
        passing, slope = _logistic(eta @ self.cuts.T, variance)
        means = np.maximum(-np.diff(passing, axis=1, prepend=1.0, append=0.0), 0.0)
        return means, -np.diff(slope[:, :, None] * self.cuts, axis=1, prepend=0.0, append=0.0)

    def link(self, means: Floats) -> Floats:
        means = np.maximum(means, _TINY)
        above = np.cumsum(means[:, :0:-1], axis=1)[:, ::-1]
        return np.log(above / np.cumsum(means[:, :-1], axis=1)) @ np.linalg.inv(self.cuts).T


def _at_cuts(odds: Floats, sums: Floats) -> tuple[float, Floats, Floats]:
    """The binomial likelihood of the categories on both sides of each cut."""
    below, above, small = sums[:, :-1], sums[:, 1:], np.exp(-np.abs(odds))
    units, likely, high = below + above, 1 / (1 + small), odds > 0
    against, rare = np.where(high, below, above), small * likely
    value = (units * np.log(likely) - against * np.abs(odds)).sum()
    return value, (units * rare - against) * (2.0 * high - 1), units * rare * likely


class Binomial(Ordinal):
    """Two categories, which need no gaps."""

    name = "binomial"

    def expand(self, eta: Floats, sums: Floats) -> Expansion:
        value, residual, weight = _at_cuts(eta, sums)
        return Expansion(value, residual, weight[:, :, None])

    def bend(self, eta: Floats, sums: Floats, curvature: Floats, covariance: Floats) -> Floats:
        return (curvature * covariance)[:, 0] * np.tanh(eta / -2)


class Multinomial(Family):
    """Shares in proportion to exp(η). Every category has varying effects, so none is special."""

    name = "multinomial"

    @property
    def predictors(self) -> int:
        return self.outputs

    @property
    def varying(self) -> range:
        return range(self.outputs)

    @property
    def regressed(self) -> range:
        return range(1, self.outputs)

    @staticmethod
    def _log_shares(eta: Floats) -> Floats:
        eta = eta - eta.max(axis=1, keepdims=True)
        return eta - np.log(np.exp(eta).sum(axis=1, keepdims=True))

    def expand(self, eta: Floats, sums: Floats) -> Expansion:
        shares = np.exp(logs := self._log_shares(eta))
        expected = sums.sum(axis=1, keepdims=True) * shares
        curvature = -expected[:, :, None] * shares[:, None, :]
        np.einsum("ikk->ik", curvature)[:] += expected
        return Expansion((sums * logs).sum(), sums - expected, curvature)

    def bend(self, eta: Floats, sums: Floats, curvature: Floats, covariance: Floats) -> Floats:
        mixed = np.einsum("ijk,ik->ij", covariance, np.exp(self._log_shares(eta)))
        return np.einsum("ijk,ik->ij", curvature, np.einsum("ikk->ik", covariance) - 2 * mixed)

    def means(self, eta: Floats, variance: Floats) -> tuple[Floats, Floats]:
        means, slopes = np.zeros(eta.shape), np.zeros((*eta.shape, self.outputs))
        normal_means.softmax(eta, variance, means, slopes)
        return means, slopes

    def link(self, means: Floats) -> Floats:
        logs = np.log(np.maximum(means, _TINY))
        return logs - logs[:, :1]
