"""The noise of a domain's own units, which no model of their means can predict.

An estimator that only imputes gives the mean of its model. The truth also has the residuals r of
the domain's N units in it, which adds N × E(r²) to the variance. The domain's own rows in the
sample win back twice their share of it. `finite_population` has the exact form for a GLM's
sandwich, and this one serves every other model and variance method.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from polars_nonprob.data.table import Chunk
from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.finite_population import cluster_effect, imputes_by_glm
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.sandwich import LEAST_CORRECTION, Pairs
from polars_nonprob.inference.statistics import Statistic
from polars_nonprob.inference.sums import Linearised, WeightedSum
from polars_nonprob.inference.unseen import is_modelled, residual_of
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.options.variance import Resampling, corrects


@runtime_checkable
class OwnNoise(Protocol):
    """An estimator whose own variance has this noise in it."""

    def unpredicted(self, estimates: DomainEstimates) -> Floats:
        """As the function of that name."""


def unpredicted(estimates: DomainEstimates, y: Response) -> Floats:
    """What the variance of each domain's mean gains for each unit of the residuals' variance."""
    solution, none = estimates.solution, np.zeros(estimates.domains.count)
    if isinstance(solution.estimator, OwnNoise):
        return solution.estimator.unpredicted(estimates)
    if "sample" in solution.estimator.averaged or none.size < 2 or is_modelled(estimates):
        return none
    units = estimates.sums[WeightedSum("reference")].value[0]
    size = solution.solver.among(y).data.size["sample"]
    if size < LEAST_CORRECTION * units[units > 0].min():
        return none
    own = estimates.base(y) / size if estimates.in_sample else units / units.sum()
    return over(np.maximum(1 - 2 * own, 0), units, 0.0)


def with_domain_noise(
    estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None, spread: Spread
) -> Spread:
    """A spread with that noise, where it lengthens a standard error by 3% or more."""
    if isinstance(estimates.solution.estimator, OwnNoise):
        return spread
    method = estimates.solution.options.variance
    resampled = isinstance(method, Resampling)
    if method is None or not (resampled or corrects(method)):
        return spread
    if not any(unpredicted(estimates, y).any() for y in statistic.responses):
        return spread
    units = estimates.sums[WeightedSum("reference")].value[0]
    added = np.array(
        [
            _noise(estimates, statistic, estimate, units)
            if resampled or not any(map(imputes_by_glm, estimate.gradient))
            else np.zeros_like(units)
            for estimate in statistic(estimates.full)
        ]
    )
    added = added if pairs is None else added[:, pairs.left] + added[:, pairs.right]
    added = np.where(
        spread.variance + added >= (1 + LEAST_CORRECTION) ** 2 * spread.variance, added, 0
    )
    stretch = np.sqrt(1 + over(added, spread.variance, 0.0))
    draws = None if spread.draws is None else spread.value + (spread.draws - spread.value) * stretch
    return replace(
        spread, variance=spread.variance + added, sample=spread.sample + added, draws=draws
    )


def _noise(
    estimates: DomainEstimates, statistic: Statistic, estimate: Linearised, units: Floats
) -> Floats:
    """What one estimate lacks in each domain, through the responses whose totals it depends on."""
    solution, table = estimates.solution, estimates.view.tables.sample
    slopes: dict[Curve, Floats] = {}
    for y in statistic.responses:
        slope = estimate.gradient.get(estimates.full.of(y)[0].total)
        if slope is not None and (residual := residual_of(estimates, y)) is not None:
            slopes[residual] = np.nan_to_num(slope[0])
            rows, share = solution.solver.among(y).data.size["sample"], unpredicted(estimates, y)
    if not slopes:
        return np.zeros_like(units)
    by_domain = np.array(list(slopes.values()))
    squares = ((table.sum(partial(_products, list(slopes))) @ by_domain) * by_domain).sum(axis=0)
    placed = estimates.domains if estimates.in_sample else None
    effect = cluster_effect(table, solution.data.sampling.clusters, placed, next(iter(slopes)))
    return units**2 * squares / rows * share * effect


def _products(residuals: list[Curve], chunk: Chunk) -> Floats:
    values = np.concatenate([residual.at(chunk).value for residual in residuals])
    return (chunk.count * values) @ values.T
