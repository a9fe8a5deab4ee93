"""Confidence intervals."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from polars_nonprob.kernels.jit import Floats


@dataclass(frozen=True)
class Spread:
    """Estimates with their variances, each (quantities, domains). NaN is unknown.

    Attributes
    ----------
    draws : (replicates, quantities, domains)
        Values that scatter around the estimate as it does around the truth, if there are any.
    n
        The units of the sample behind each estimate.
    degrees
        The degrees of freedom of each variance, if it has its own.
    """

    value: Floats
    variance: Floats
    sample: Floats
    reference: Floats
    draws: Floats | None = None
    n: Floats | None = None
    degrees: Floats | None = None

    @property
    def se(self) -> Floats:
        """The standard error."""
        return np.sqrt(self.variance)


@dataclass(frozen=True)
class Confidence:
    """A level, and how intervals are made: "normal", "t" with `degrees`, or "percentile"."""

    level: float
    kind: str
    degrees: float

    @property
    def multiplier(self) -> float:
        """The number of standard errors on either side."""
        if self.kind != "t":
            return NormalDist().inv_cdf(0.5 + self.level / 2)
        from scipy.special import stdtrit

        return float(stdtrit(self.degrees, 0.5 + self.level / 2))

    def bounds(self, spread: Spread) -> tuple[Floats, Floats]:
        """The lower and upper limits."""
        if self.kind != "percentile":
            margin = self.multiplier * spread.se
            return spread.value - margin, spread.value + margin
        assert spread.draws is not None
        known, limits = np.isfinite(spread.variance), np.full((2, *spread.value.shape), np.nan)
        tails = [0.5 - self.level / 2, 0.5 + self.level / 2]
        if known.any():
            # This rule leaves the stated share outside on average, however few the replicates.
            limits[:, known] = np.nanquantile(spread.draws[:, known], tails, 0, method="weibull")
        return limits[0], limits[1]

    def share_bounds(self, spread: Spread, effective_size: Floats) -> tuple[Floats, Floats]:
        """Limits within 0 and 1: symmetric on the logit scale, unless they are percentiles.

        A share of 0 or 1 has a standard error of 0. Its interval is Clopper and Pearson's, for
        the effective number of rows.
        """
        share, (low, high) = np.clip(spread.value, 0, 1), self.bounds(spread)
        inside = (share > 1e-9) & (share < 1 - 1e-9)
        if self.kind != "percentile":
            stretch = np.exp(np.minimum(self.multiplier * spread.se / (share * (1 - share)), 700))
            low = np.where(inside, share / (share + (1 - share) * stretch), low)
            high = np.where(inside, share / (share + (1 - share) / stretch), high)
        gap = np.nan_to_num(1 - (0.5 - self.level / 2) ** (1 / effective_size), nan=1.0)
        low = np.where(inside, low, np.minimum(low, share - gap))
        high = np.where(inside, high, np.maximum(high, share + gap))
        return np.clip(low, 0, 1), np.clip(high, 0, 1)
