"""``interval="auto"``: the interval that suits each estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.doubts import is_binary
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.domain_noise import OwnNoise, unpredicted
from polars_nonprob.inference.implied import implied_size
from polars_nonprob.inference.intervals import Confidence, Spread
from polars_nonprob.inference.limits import (
    MANY_EVENTS,
    Bounds,
    Count,
    Limits,
    Newcombe,
    Rescaled,
    Score,
    Spanning,
    Student,
    events,
)
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.skewness import shape
from polars_nonprob.inference.statistics import Ratio, Statistic
from polars_nonprob.inference.sums import WeightedSum
from polars_nonprob.inference.untrimmed import Untrimmed, is_trimmed
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.models.curves import Response, among

# With this many rows of the rarer answer on both sides, a difference of shares is normal.
_NORMAL_EVENTS = 2000
# A domain in which a model expects fewer units of a rare answer than this may have none.
_FEW_UNITS = 15


def two_values(response: Response) -> tuple[float, float] | None:
    """The lower value and the distance to the higher, if a response is a share in any coding."""
    if not isinstance(response, Number) or is_binary(response):
        return 0.0, 1.0
    seen = response.moments["sample"]
    # Only two values give a mean so large a variance within its range.
    most = (seen.mean - seen.low) * (seen.high - seen.mean)
    return (seen.low, seen.high - seen.low) if 0 < most * (1 - 1e-9) <= seen.sd**2 else None


def _unsampled_size(estimates: DomainEstimates, y: Response) -> Floats:
    """Kish's size, which counts for more once it is over a quarter of the population."""
    size, solution = estimates.effective_size(y), estimates.solution
    if "sample" not in solution.estimator.averaged or solution.data.sampling.strata is not None:
        return size
    if (weight := solution.weight_behind(y)) is None:
        return size
    units = estimates.sums[WeightedSum("sample", among(y, weight))].value[0]
    return size / np.clip((1 - size / units) / 0.75, 0.05, 1)


@dataclass(frozen=True)
class _Stacked(Limits):
    """The intervals of several quantities, each (1, domains)."""

    parts: Sequence[Limits]

    def at(self, z: Floats | float) -> Bounds:
        each = np.broadcast_to(z, (len(self.parts), np.shape(z)[-1] if np.ndim(z) else 1))
        low, high = np.concatenate([p.at(each[k, None]) for k, p in enumerate(self.parts)], axis=1)
        return low, high

    def p_value(self) -> Floats:
        return np.concatenate([part.p_value() for part in self.parts])


@dataclass(frozen=True)
class Automatic:
    """Chooses the intervals of one result. `spread` gives any statistic the fit's variance."""

    estimates: DomainEstimates
    confidence: Confidence
    spread: Callable[[DomainEstimates, Statistic, Pairs | None], Spread]

    def of(
        self, statistic: Statistic, spread: Spread, pairs: Pairs | None
    ) -> tuple[Spread, Limits]:
        """The spread, with its shares brought within 0 and 1, and the intervals."""
        value, limits = self._limits(statistic, statistic, spread, pairs)
        if is_trimmed(self.estimates.solution.estimator) and np.isfinite(spread.variance).any():
            before = Untrimmed(statistic)
            other = self._limits(
                statistic, before, self.spread(self.estimates, before, pairs), pairs
            )
            limits = Spanning(limits, other[1])
        return replace(spread, value=value), limits

    def _limits(
        self, statistic: Statistic, computed: Statistic, spread: Spread, pairs: Pairs | None
    ) -> tuple[Floats, Limits]:
        """`statistic` says what the values are, and `computed` gives them."""
        value, degrees = spread.value.copy(), self.confidence.degrees_of(spread)
        total, responses = getattr(statistic, "kind", None) == "total", statistic.responses
        parts: list[Limits] = []
        apart = None
        for k, y in enumerate(responses[: len(value)]):
            row, numbers = slice(k, k + 1), responses if isinstance(statistic, Ratio) else [y]
            size = self._size(y) if total else np.ones((1, 1))
            coding = two_values(y) if len(numbers) == 1 else None
            pooled = getattr(statistic, "in_reference", [])[row]
            if pooled and not (coding == (0, 1) and all(is_binary(x, "reference") for x in pooled)):
                coding = None
            # A total that counts every unit follows the population's size, and not only a trait.
            everyone = isinstance(y, Number) and y.moments["sample"].low != 0
            if everyone and (total or (self.estimates.full.pop_size and coding != (0, 1))):
                coding = None
            plain = Student(value[row], spread.se[row], degrees[row])
            if coding is None:
                variance = (spread.variance[row] / size**2)[0]
                given = [x for x in numbers if isinstance(x, Number)]
                skew, (down, up) = shape(self.estimates, given, variance, pairs)
                parts.append(replace(plain, skew=skew[None], steps=(size * down, size * up)))
                continue
            low, scale = coding
            if pairs is None:
                score = self._score(y, replace(spread, value=spread.value - low), row, size * scale)
                parts.append(
                    Count(value[row], score, size * scale) if total else Rescaled(score, low, scale)
                )
                value[row] = value[row] if total else low + scale * score.share
            elif self._plentiful(y, low, scale):
                parts.append(plain)
            else:
                apart = apart or self.spread(self.estimates, computed, None)
                score = self._score(y, replace(apart, value=apart.value - low), row, size * scale)
                left, right = score.of(pairs.left), score.of(pairs.right)
                limits = Newcombe(left, right, spread.variance[row] / scale**2)
                parts.append(Rescaled(limits, 0.0, scale))
                value[row] = scale * (left.share - right.share)
        return value, _Stacked(parts)

    def _size(self, y: Response) -> Floats:
        known = self.estimates.full.pop_size
        if known and y.answers is None:
            return np.full((1, 1), known)
        return self.estimates.full.size(y).value

    def _plentiful(self, y: Response, low: float, scale: float) -> bool:
        if not self.estimates.in_sample:
            return False
        share = (self.estimates.naive_of("mean", [y]) - low) / scale
        return bool((self.estimates.base(y) * share * (1 - share) >= _NORMAL_EVENTS).all())

    def _score(self, y: Response, spread: Spread, row: slice, size: Floats) -> Score:
        estimates = self.estimates
        share, variance = np.clip(spread.value[row] / size, 0, 1), spread.variance[row] / size**2
        kish, seen = np.full_like(share, np.nan), events(share, variance)
        if few := (np.isfinite(variance) & (seen < MANY_EVENTS)).any():
            kish = np.nan_to_num(_unsampled_size(estimates, y))[None]
        if estimates.solution.data.sampling.clusters is not None:
            # Domains with events show how much clusters cost those without.
            found = np.nansum(np.where(seen > 0, spread.sample[row] / size**2 * kish**2, 0.0))
            kish = kish / np.fmax(found / np.nansum(share * (1 - share) * kish), 1.0)
        if few and "sample" not in estimates.solution.estimator.averaged:
            # A model draws on the whole sample, unless it is separated in this domain.
            kish = np.where(seen > 0, implied_size(estimates, y), kish)
        degrees, n = self.confidence.degrees_of(spread)[row], np.asarray(spread.n)[row]
        noise = share * (1 - share) * unpredicted(estimates, y)
        return Score(share, variance, degrees, n, kish, noise, few and self._unmet(y, share))

    def _unmet(self, y: Response, share: Floats) -> Mask | bool:
        """The domains whose rows all give the commoner answer, and whose units well may."""
        estimates, estimator = self.estimates, self.estimates.solution.estimator
        if estimates.solution.predictions is None or not estimates.in_sample:
            return False
        low, scale = two_values(y) or (0.0, 1.0)
        own = (estimates.naive_of("mean", [y]) - low) / scale
        alike = np.abs(own - (share > 0.5)) < 1e-12
        if "sample" in estimator.averaged:
            return alike
        rare = np.minimum(share, 1 - share)
        expected = rare * estimates.sums[WeightedSum("reference")].value
        return (
            alike & (rare < 0.1) & (expected < _FEW_UNITS) & (not isinstance(estimator, OwnNoise))
        )
