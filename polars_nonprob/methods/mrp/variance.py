"""The variances of a multilevel fit, which include the error of shrinking."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_nonprob.data.dataset import View
from polars_nonprob.data.sampling import Sampling
from polars_nonprob.inference.degrees import over, satterthwaite
from polars_nonprob.inference.design_variance import DesignVariance
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.resampled import Resampled
from polars_nonprob.inference.sandwich import LEAST_CORRECTION, Pairs, Parts
from polars_nonprob.inference.statistics import Each, Shares, Statistic
from polars_nonprob.inference.variance import Analytic, NoVariance, Variance
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.curvature import of_curvature
from polars_nonprob.methods.mrp.dependence import correlations, of_clusters
from polars_nonprob.methods.mrp.noise import noise_of, widened
from polars_nonprob.methods.mrp.slopes import Slopes, is_shifted, slopes_of, survey_effects
from polars_nonprob.options.variance import Resampling, VarianceMethod, corrects

_Spreading = Callable[[DomainEstimates, Statistic, Pairs | None], Spread]


def of_models(slopes: Slopes, view: View, sampling: Sampling, missed: bool = False) -> Floats:
    """The posterior mean squared errors or, if `missed`, the part that replicates cannot show."""
    each = []
    for model, vectors in slopes.items():
        posterior = model.posterior
        given = posterior.given.forms(vectors)
        own = posterior.shrinking(vectors) if missed else given
        each.append(np.maximum(own + posterior.added(vectors, given), 0.0))
    found = each[0]
    if len(each) > 1:
        sds = np.sqrt(each)
        found = np.maximum(np.einsum("ae,abe,be->e", sds, correlations(slopes, view), sds), 0.0)
    if sampling.clusters is not None and not missed:
        found = found + of_clusters(slopes, view, sampling.clusters)
    return found


@dataclass(frozen=True)
class MultilevelAnalytic(Analytic):
    """The posterior for the sample, and the sandwich for a survey."""

    def spread(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Spread:
        return _finished(super().spread, self.small_sample, estimates, statistic, pairs)

    def parts(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None, corrected: bool
    ) -> Parts:
        data, view, quantities = estimates.solution.data, estimates.view, statistic(estimates.full)
        each = slopes_of(estimates, quantities, pairs)
        sample = np.array([of_models(slopes, view, data.sampling) for slopes in each])
        reference, degrees = np.zeros_like(sample), np.full_like(sample, np.inf)
        if view.design is not None:
            reference = super().parts(estimates, statistic, pairs, False).reference
            ratio = np.ones_like(sample)
            if corrected:
                _, changed, degrees = super().parts(estimates, statistic, pairs, True)
                ratio = over(changed, reference, 1.0)
            for k, quantity in enumerate(quantities):
                if is_shifted(quantity):
                    own = survey_effects(estimates, quantity, pairs)
                    none = np.zeros((own.shape[0], 0)), np.zeros((0, own.shape[1]))
                    found = DesignVariance(view.design).of(own, *none)
                    reference[k] = np.where(found > 1e-12 * reference[k], found, 0.0)
            change = np.sqrt(over(sample + ratio * reference, sample + reference, 1.0)) - 1
            reference = np.where(np.abs(change) >= LEAST_CORRECTION, ratio * reference, reference)
        if corrected:
            solver = estimates.solution.solver
            rows = [
                min(solver.among(m.target.subject).data.size["sample"] for m in own) for own in each
            ]
            own_degrees = np.maximum([[data.sampling.degrees(size)] for size in rows], 1.0)
            degrees = satterthwaite([sample, reference], [own_degrees, degrees])
        return Parts(sample, reference, degrees)


@dataclass(frozen=True)
class MultilevelResampled(Resampled):
    """Replicates, and what they miss."""

    def spread(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Spread:
        return _finished(partial(_completed, super().spread), True, estimates, statistic, pairs)


def multilevel_variance(method: VarianceMethod) -> Variance:
    """The variance that the argument ``variance`` asks for."""
    if isinstance(method, Resampling):
        return MultilevelResampled(method, MultilevelAnalytic())
    return NoVariance() if method is None else MultilevelAnalytic(small_sample=corrects(method))


def _finished(
    spread: _Spreading,
    noisy: bool,
    estimates: DomainEstimates,
    statistic: Statistic,
    pairs: Pairs | None,
) -> Spread:
    """A share that is scaled to sum to 1 keeps the variance that its own model gives it."""
    plain = Each("mean", statistic.responses) if isinstance(statistic, Shares) else statistic
    own = spread(estimates, plain, pairs)
    if (bent := np.array([of_curvature(estimates, q) for q in plain(estimates.full)])).any():
        own = widened(own, bent if pairs is None else bent[:, pairs.left] + bent[:, pairs.right])
    if noisy:
        least = ((1 + LEAST_CORRECTION) ** 2 - 1) * own.variance
        own = widened(own, noise_of(estimates, plain, pairs, least, "net"))
    if plain is statistic:
        return own
    value = estimates.of(statistic, pairs)
    draws = None if own.draws is None else own.draws + value - own.value
    return replace(own, value=value, draws=draws)


def _completed(
    spread: _Spreading, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None
) -> Spread:
    found, sampling = spread(estimates, statistic, pairs), estimates.solution.data.sampling
    each = slopes_of(estimates, statistic(estimates.full), pairs)
    missed = [of_models(own, estimates.view, sampling, missed=True) for own in each]
    return widened(found, np.array(missed))
