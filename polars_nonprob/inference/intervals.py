"""Confidence intervals."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from polars_nonprob.inference.limits import Bounds, Limits, Percentile, Student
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
    """A level, and how intervals are made: "auto", "normal", "t" with `degrees`, "percentile"."""

    level: float
    kind: str
    degrees: float

    @property
    def z(self) -> float:
        """The normal quantile of the level."""
        return NormalDist().inv_cdf(0.5 + self.level / 2)

    @property
    def multiplier(self) -> float:
        """The number of standard errors on either side, for a spread without its own degrees."""
        if self.kind != "t":
            return self.z
        from scipy.special import stdtrit

        return float(stdtrit(self.degrees, 0.5 + self.level / 2))

    def degrees_of(self, spread: Spread) -> Floats:
        """The degrees of freedom of each interval: infinite if it is normal, and NaN for none."""
        found: Floats | float = {"t": self.degrees, "percentile": np.nan}.get(self.kind, np.inf)
        if self.kind == "auto" and spread.degrees is not None:
            found = np.where(np.isnan(spread.degrees), np.inf, spread.degrees)
        return np.where(np.isnan(spread.variance), np.nan, found)

    def limits(self, spread: Spread) -> Limits:
        """The intervals that need nothing but the spread."""
        if self.kind != "percentile":
            return Student(spread.value, spread.se, self.degrees_of(spread))
        assert spread.draws is not None
        return Percentile(spread.draws, spread.variance)

    def bounds(self, spread: Spread) -> Bounds:
        """Their lower and upper limits."""
        return self.limits(spread).at(self.z)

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
