"""Covariances of estimates, from the variances of their differences.

Every variance method gives those, so cov(a, b) = (var a + var b − var(a − b)) / 2 serves them all.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.resampled import Resampled
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.statistics import Estimation, Statistic
from polars_nonprob.inference.sums import Linearised
from polars_nonprob.inference.variance import Analytic, Variance
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.models.curves import Response

_PAIRS_AT_ONCE = 20_000


class Unhidden(DomainEstimates):
    """Estimates whose variances are all kept, also where a domain has a single row."""

    @classmethod
    def like(cls, estimates: DomainEstimates) -> Unhidden:
        """The same domains and sums."""
        twin = copy.copy(estimates)
        twin.__class__ = cls
        assert isinstance(twin, cls)
        return twin

    def shown(self, spread: Spread, pairs: Pairs | None) -> Spread:
        return spread

    def with_bases(self, spread: Spread, statistic: Statistic, pairs: Pairs | None) -> Spread:
        return spread

    def _warn_of_gaps(self) -> None:
        pass


def every_pair(count: int) -> Pairs:
    """Each domain with every earlier one."""
    return Pairs(*np.tril_indices(count, -1))


def in_parts(pairs: Pairs) -> list[Pairs]:
    """The same pairs, in lots whose variances fit in memory."""
    cuts = np.arange(_PAIRS_AT_ONCE, pairs.left.size, _PAIRS_AT_ONCE)
    return list(map(Pairs, np.split(pairs.left, cuts), np.split(pairs.right, cuts)))


def from_differences(variance: Floats, of_pairs: Floats) -> Floats:
    """The covariance matrix with these variances, and those of `every_pair`."""
    found, (left, right) = np.diag(variance), every_pair(variance.size)
    found[left, right] = found[right, left] = (variance[left] + variance[right] - of_pairs) / 2
    return found


def rescaled(covariance: Floats, variance: Floats) -> Floats:
    """The same correlations with other variances."""
    scale = np.sqrt(over(variance, np.diag(covariance), 0.0)) + 0 * variance
    found = np.nan_to_num(covariance) * np.outer(scale, scale)
    np.fill_diagonal(found, variance)
    return found


def is_definite(covariance: Floats) -> bool:
    """Whether no combination of the known estimates has a negative variance."""
    known = np.isfinite(np.diag(covariance))
    own = covariance[np.ix_(known, known)]
    if not np.isfinite(own).all():
        return False
    scale = over(np.ones(len(own)), np.sqrt(np.diag(own)), 0.0)
    return not own.size or np.linalg.eigvalsh(own * np.outer(scale, scale))[0] > -1e-8


@dataclass(frozen=True)
class _Blend:
    """Sums of two of a statistic's values, each times a number for each domain."""

    statistic: Statistic
    blends: Sequence[tuple[int, Floats, int, Floats]]

    @property
    def responses(self) -> Sequence[Response]:
        return [self.statistic.responses[first] for first, *_ in self.blends]

    def __call__(self, estimation: Estimation) -> list[Linearised]:
        values = self.statistic(estimation)
        return [_times(values[a], x) + _times(values[b], y) for a, x, b, y in self.blends]


def _times(value: Linearised, factor: Floats) -> Linearised:
    """A factor of 0 also removes a value that is unknown."""

    def scaled(array: Floats) -> Floats:
        return np.where(factor == 0, 0.0, array * factor)

    return Linearised(scaled(value.value), {k: scaled(x) for k, x in value.gradient.items()})


def quadratic(estimates: DomainEstimates, variance: Variance, statistic: Statistic) -> Floats:
    """The (values, domains, values, domains) covariances, without small-sample corrections."""
    estimates, value = Unhidden.like(estimates), estimates.of(statistic)
    if isinstance(variance, Resampled):
        replicated = variance.replicated(estimates, statistic)
        deviations = replicated.values - value.ravel()
        seen, deviations = np.isfinite(deviations) * 1.0, np.nan_to_num(deviations)
        found: Floats = np.zeros((value.size, value.size))
        for source in dict.fromkeys(replicated.plan.sources):
            own = np.array(replicated.plan.sources) == source
            # The replicates that are left stand in for missing ones.
            part = deviations[own] / np.sqrt(seen[own].mean(axis=0))
            found += (part.T * replicated.plan.scales[own]) @ part
        found = found.reshape(value.shape * 2)
        if variance.complete or estimates.view.design is None:
            return found

    def variances(of: Statistic, pairs: Pairs | None) -> Floats:
        if pairs is not None and len(parts := in_parts(pairs)) > 1:
            return np.hstack([variances(of, own) for own in parts])
        if isinstance(variance, Resampled):
            return variance.analytic.by_source(estimates, of, pairs).reference
        if isinstance(variance, Analytic):
            return np.add(*variance.by_source(estimates, of, pairs))
        return variance.spread(estimates, of, pairs).variance

    (values, domains), own = value.shape, variances(statistic, None)
    more, pairs = np.zeros(value.shape * 2), every_pair(domains)
    apart = variances(statistic, pairs) if domains > 1 else np.zeros((values, 0))
    for k in range(values):
        more[k, :, k] = from_differences(own[k], apart[k])
    if values > 1:
        # Values of unlike sizes would drown each other's variance.
        unit = over(np.ones_like(own), np.sqrt(own), 0.0)
        twos, everywhere = list(combinations(range(values), 2)), np.arange(domains)

        def fill(a: int, left: Integers, b: int, right: Integers, of_difference: Floats) -> None:
            covariance = (1 - of_difference / 2) * np.sqrt(own[a, left] * own[b, right])
            more[a, left, b, right] = more[b, right, a, left] = covariance

        blend = _Blend(statistic, [(a, unit[a], b, -unit[b]) for a, b in twos])
        for (a, b), of_difference in zip(twos, variances(blend, None), strict=True):
            fill(a, everywhere, b, everywhere, of_difference)
        # Two domains differ first in some bit. One value stands where it is 0, and one where 1.
        twos += [(b, a) for a, b in twos]
        for bit in range((domains - 1).bit_length()):
            high = (everywhere >> bit) & 1
            chosen = (pairs.left ^ pairs.right) >> bit == 1
            left, right = some = Pairs(pairs.left[chosen], pairs.right[chosen])
            blend = _Blend(
                statistic, [(a, unit[a] * high, b, unit[b] * (1 - high)) for a, b in twos]
            )
            for (a, b), of_difference in zip(twos, variances(blend, some), strict=True):
                fill(a, left, b, right, of_difference)
    return found + more if isinstance(variance, Resampled) else more


def covariance(
    estimates: DomainEstimates,
    variance: Variance,
    statistic: Statistic,
    spread: Spread,
    apart: Spread | None,
) -> Floats:
    """The (values × domains) square, given the fit's own spread and that of `every_pair`.

    It has those variances exactly, unless the corrections make them contradict each other. Then
    only the diagonal has.
    """
    (values, domains), own = spread.value.shape, spread.variance.ravel()

    def plain() -> Floats:
        return rescaled(quadratic(estimates, variance, statistic).reshape(own.size, -1), own)

    scaled = plain() if values > 1 else None
    found = np.diag(own) if scaled is None else scaled.copy()
    for k in range(values if apart is not None else 0):
        assert apart is not None
        span = slice(k * domains, (k + 1) * domains)
        found[span, span] = from_differences(spread.variance[k], apart.variance[k])
    return found if is_definite(found) else plain() if scaled is None else scaled
