"""The variances of a multilevel fit, which include the error of shrinking."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.resampled import Resampled
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.statistics import Each, Shares, Statistic
from polars_nonprob.inference.sums import Linearised
from polars_nonprob.inference.variance import Analytic, NoVariance, Variance
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.model import Fitted, Multilevel
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.models.protocols import offered
from polars_nonprob.options.variance import Resampling, VarianceMethod, corrects

_Standard = Callable[[DomainEstimates, Statistic, Pairs | None], Spread]


def missed(fitted: Fitted, derivative: Floats, resampled: bool) -> Floats:
    """What a standard variance misses of the estimates with these derivatives in θ.

    That is the uncertainty of the SDs, and for replicates that of the varying intercepts too.
    """
    if not resampled:
        return ((derivative @ fitted.posterior.added) * derivative).sum(axis=1)
    beyond = fitted.posterior.beyond_resampling(fitted.mode)
    return np.maximum(((derivative @ beyond) * derivative).sum(axis=1), 0.0)


@dataclass(frozen=True)
class MultilevelAnalytic(Analytic):
    """The sandwich, and what it misses."""

    def spread(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Spread:
        return _widened(super().spread, False, estimates, statistic, pairs)


@dataclass(frozen=True)
class MultilevelResampled(Resampled):
    """Replicates, and what they miss."""

    def spread(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Spread:
        return _widened(super().spread, True, estimates, statistic, pairs)


def multilevel_variance(method: VarianceMethod) -> Variance:
    """The variance that the argument ``variance`` asks for."""
    if isinstance(method, Resampling):
        return MultilevelResampled(method)
    return NoVariance() if method is None else MultilevelAnalytic(small_sample=corrects(method))


def _widened(
    standard: _Standard,
    resampled: bool,
    estimates: DomainEstimates,
    statistic: Statistic,
    pairs: Pairs | None,
) -> Spread:
    if isinstance(statistic, Shares):
        # The levels' intercepts are correlated, which their separate models do not know. So
        # a share is scaled, but keeps the variance that its own model gives it.
        own = _widened(standard, resampled, estimates, Each("mean", statistic.responses), None)
        value = estimates.of(statistic)
        draws = None if own.draws is None else own.draws + value - own.value
        return replace(own, value=value, draws=draws)
    assert isinstance(statistic, Each)
    found, each = standard(estimates, statistic, pairs), statistic(estimates.full)
    pieces = zip(statistic.responses, each, strict=True)
    more = [missed(*_slopes(estimates, y, estimate, pairs), resampled) for y, estimate in pieces]
    sample = np.maximum(found.sample + more, 0.0)
    variance, draws = sample + found.reference, found.draws
    if draws is not None:
        draws = found.value + (draws - found.value) * np.sqrt(variance / found.variance)
    return replace(found, variance=variance, sample=sample, draws=draws)


def _slopes(
    estimates: DomainEstimates, response: Response, estimate: Linearised, pairs: Pairs | None
) -> tuple[Fitted, Floats]:
    """A response's model, and the derivatives of its estimates in the coefficients."""
    model = offered(estimates.solution.estimator, Multilevel)
    total = estimates.full.of(response)[0].total
    assert model is not None and total.value is not None
    fitted = model.fitted(estimates.solution.solver, response)
    work = partial(_derivative, total.value, fitted.structure.columns, estimates.domains)
    derivative = estimates.view.tables.reference.sum(work) * estimate.gradient[total].T
    return fitted, derivative if pairs is None else derivative[pairs.left] - derivative[pairs.right]


def _derivative(prediction: Curve, columns: Columns, domains: Domains, chunk: Chunk) -> Floats:
    (slope,) = prediction.at(chunk).slopes.values()
    return chunk[columns].grouped_gradient(chunk.count * slope, chunk[domains], domains.count)
