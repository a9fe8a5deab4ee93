"""The mean squared errors of a multilevel model's coefficients, with the uncertainty of the SDs.

The effects of a term along one axis of its covariance are a *component*, with one SD. Each SD in
turn is integrated over its posterior. That is exact in the normal approximation for a component of
few levels. With many, the SD is known closely, and one other value shows how much it matters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from polars_nonprob.caching import cached_property
from polars_nonprob.errors import ConvergenceError
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.methods.mrp.cholesky import Cholesky, Pattern
from polars_nonprob.methods.mrp.laplace import Problem, Sums
from polars_nonprob.methods.mrp.sd_posterior import Prior, SdPosterior

_FEW_LEVELS = 400
#: The most numbers in a dense array of coefficients or domains by levels.
MOST_HELD = 1 << 22


class Conditional(NamedTuple):
    """The covariance of the coefficients for given SDs. Fixed effects have a `scale` too."""

    scale: Floats
    factor: Cholesky

    def forms(self, vectors: Any) -> Floats:
        """The variance of each sparse row's combination."""
        scaled = vectors.data * self.scale[vectors.indices], vectors.indices, vectors.indptr
        return self.factor.forms(sparse.csr_array(scaled, vectors.shape))

    def times(self, columns: Floats) -> Floats:
        """The covariance times (coefficients, k) columns."""
        return self.scale[:, None] * self.factor.solve(self.scale[:, None] * columns)


@dataclass(eq=False)
class Posterior:
    """The coefficients' normal approximation, and what the SDs' uncertainty adds to it.

    Attributes
    ----------
    gram, score
        The negative Hessian and the gradient of the rows' log likelihood at the mode `theta`.
    scale, prior
        The Hessian is scale × gram × scale + prior.
    mean_scale
        `scale`, with each variance at its posterior mean.
    sd_errors
        The mean squared error of each component's SD.
    """

    pattern: Pattern
    gram: Floats
    score: Floats
    theta: Floats
    scale: Floats
    prior: Floats
    mean_scale: Floats
    sd_errors: list[float] = field(default_factory=list)
    #: What is added: to single coefficients, as basis × middle × basisᵀ, and through other SDs.
    _alone: Floats | float = 0.0
    _low_rank: list[tuple[Floats, Floats]] = field(default_factory=list)
    _others: list[tuple[float, Conditional]] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        problem: Problem,
        sums: Sums,
        theta: Floats,
        sds: Sequence[Floats],
        dispersion: float,
        sd_prior: Prior,
    ) -> Posterior:
        """From the sums at the mode, and each block's SDs relative to the dispersion's root."""
        design, gram, score = problem.design, sums.gram / dispersion, sums.score / dispersion
        scale = design.mixed([np.diag(own) for own in sds], np.ones(theta.size)) * dispersion**0.5
        # Where a level's rows outweigh its prior, its score is a small difference of large sums.
        informed = scale**2 * gram[problem.pattern.diagonal] > 1
        informed[: design.fixed] = False
        score[informed] = theta[informed] / scale[informed] ** 2
        score[: design.fixed] -= problem.anchor * (theta[: design.fixed] - problem.centre)
        found = cls(problem.pattern, gram, score, theta, scale, problem.prior, scale.copy())
        for block in design.blocks:
            for component in block.of(np.arange(theta.size)).T:
                found._integrate(component, sd_prior)
        return found

    def under(self, scale: Floats, prior: float = 1.0) -> Conditional:
        """The covariance for other SDs, or for a multiple of the prior's precision."""
        factor = self.pattern.factor(self.pattern.scaled(self.gram, scale), self.prior * prior)
        if factor is None:
            raise ConvergenceError(
                "The multilevel model is too nearly singular for standard errors. Drop a varying "
                "term or a fixed one that repeats it, or pass variance=None."
            )
        return Conditional(scale, factor)

    @cached_property
    def given(self) -> Conditional:
        """The covariance if the SDs are known."""
        return self.under(self.scale)

    @cached_property
    def typical(self) -> Conditional:
        """That at the variances' posterior means, which has the correlations of the whole."""
        return self.under(self.mean_scale)

    @cached_property
    def plug_in_bias(self) -> Floats:
        """About how far predictions at the mode lie from their posterior mean, as coefficients.

        The mean predictions add up to the sample's totals, so this step would make those do so.
        """
        left = np.where(np.arange(self.score.size) < self.pattern.fixed, self.score, 0.0)
        return -self.given.times(left[:, None])[:, 0]

    def added(self, vectors: Any, given: Floats) -> Floats:
        """What the SDs' uncertainty adds to the variances `given` of sparse rows."""
        found = (vectors * vectors) @ (self._alone + np.zeros(self.scale.size))
        for weight, other in self._others:
            found += weight * (other.forms(vectors) - given)
        for basis, middle in self._low_rank:
            for start in range(0, found.size, step := max(MOST_HELD // len(middle), 1)):
                through = (vectors[start : start + step] if step < found.size else vectors) @ basis
                found[start : start + step] += ((through @ middle) * through).sum(axis=1)
        return found

    def shrinking(self, vectors: Any) -> Floats:
        """The part of the variances that refitting under other weights cannot show.

        It is the prior's part, so it is their slope in the prior's precision.
        """
        looser, tighter = self._around
        return np.maximum((looser.forms(vectors) - tighter.forms(vectors)) / 2e-3, 0.0)

    @cached_property
    def _around(self) -> list[Conditional]:
        return [self.under(self.scale, 1 + change) for change in (-1e-3, 1e-3)]

    def _with(self, component: Integers, sd: float) -> Conditional:
        scale = self.scale.copy()
        scale[component] = sd
        return self.under(scale)

    def _integrate(self, component: Integers, sd_prior: Prior) -> None:
        sampled = self.gram[self.pattern.diagonal[component]] > 0
        own, variance = component[sampled], self.scale[component[0]] ** 2
        if own.size <= min(_FEW_LEVELS, max(MOST_HELD // self.scale.size, 20)):
            found = self._exactly(own, variance, sd_prior)
            self._alone = self._alone + np.zeros(self.scale.size)
            self._alone[component[~sampled]] = found.weights @ found.variances - variance
        else:
            found = self._by_one_value(component, own, variance, sd_prior)
        self.mean_scale[component] = np.sqrt(found.weights @ found.variances)
        self.sd_errors.append(found.error)

    def _exactly(self, own: Integers, variance: float, sd_prior: Prior) -> SdPosterior:
        if not own.size:
            return SdPosterior.of(np.zeros(0), np.zeros(0), variance, sd_prior)
        unit = np.zeros((self.scale.size, own.size))
        unit[own, np.arange(own.size)] = 1.0
        columns = self.pattern.times(self.gram, unit)
        # How all coefficients follow these effects.
        follow = unit - self._with(own, 0.0).times(columns)
        information = columns.T @ follow
        roots, basis = np.linalg.eigh(information)
        pull = basis.T @ (information @ self.theta[own] + self.score[own])
        informed = roots > 1e-12 * abs(roots[-1])
        roots, pull = roots * informed, pull * informed
        found = SdPosterior.of(roots, pull, variance, sd_prior)
        others = found.variances[:, None]
        more = others / (1 + others * roots) - variance / (1 + variance * roots)
        moved = more * pull
        middle = np.diag(found.weights @ more) + (moved.T * found.weights) @ moved
        self._low_rank.append((follow @ basis, middle))
        return found

    @cached_property
    def _unlearnt(self) -> tuple[Floats, Floats]:
        """Each effect's prior variance, lifted off 0, and the share of it that the data leave."""
        least = np.sqrt(1e-7 / np.maximum(self.gram[self.pattern.diagonal], 1e-7))
        scale = np.where(self.scale > 0, self.scale, least)
        return scale**2, self.under(scale).factor.inverse(False)[self.pattern.diagonal]

    def _by_one_value(
        self, component: Integers, own: Integers, variance: float, sd_prior: Prior
    ) -> SdPosterior:
        """The levels are taken to be independent, which many of them nearly are."""
        lifted, left = (part[own] for part in self._unlearnt)
        roots = np.maximum(1 - left, 0.0) / (lifted * left)
        found = SdPosterior.of(roots, self.score[own] / left, variance, sd_prior)
        change = found.variances - variance
        step = float(np.sqrt(found.weights @ change**2))
        other, pull = self._with(component, np.sqrt(variance + step)), np.zeros(self.scale.size)
        pull[own] = self.score[own] - self.theta[own] / (variance + step)
        self._others.append((float(found.weights @ change) / step, other))
        self._low_rank.append((other.times(pull[:, None]), np.eye(1)))
        return found
