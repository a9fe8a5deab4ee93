"""Estimated distribution functions by domain, and their inverses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_nonprob.kernels.jit import Floats, Integers, Mask

_GRID = 64
_TAILS = (0.0005, 0.002, 0.005, 0.01)


@dataclass(frozen=True)
class Distribution:
    """Each domain's F at its own sorted points, the domains one after another.

    Attributes
    ----------
    bounds : (domains + 1,)
        Where each domain's points start and end.
    smooth
        Whether F rises smoothly from the point before, rather than in a step.
    """

    points: Floats
    shares: Floats
    bounds: Integers
    smooth: Mask

    @classmethod
    def of_rows(cls, y: Floats, weight: Floats, domain: Integers, count: int) -> Distribution:
        """The weighted empirical distribution."""
        order = np.lexsort((y, domain))
        y, weight, domain = y[order], weight[order], domain[order]
        last = np.append((y[1:] != y[:-1]) | (domain[1:] != domain[:-1]), True)
        totals = np.bincount(domain, weight, count)
        below = np.cumsum(weight / totals[domain])
        starts = np.searchsorted(domain, np.arange(count))
        shares = (below - np.append(0.0, below)[starts][domain])[last]
        bounds = np.searchsorted(domain[last], np.arange(count + 1))
        return cls(y[last], _rising(shares, bounds), bounds, np.zeros(shares.size, bool))

    @classmethod
    def on_grid(cls, points: Floats, smooth: Mask, shares: Floats) -> Distribution:
        """From (points, domains) estimates of F. A domain with NaN gets no points."""
        known = np.isfinite(shares).all(axis=0)
        bounds = np.append(0, np.cumsum(known * points.size))
        rising = _rising(shares.T[known].ravel(), bounds)
        return cls(np.tile(points, known.sum()), rising, bounds, np.tile(smooth, known.sum()))

    def locate(self, shares: Floats) -> tuple[Integers, Mask]:
        """The first point of each domain at which F reaches its share, and whether it has one."""
        domains, sizes = np.arange(self.bounds.size - 1), np.diff(self.bounds)
        line = self.shares + 2 * np.repeat(domains, sizes)
        found = np.searchsorted(line, np.nan_to_num(shares) + 2 * domains - 1e-11)
        known = (sizes > 0) & (shares > 0) & (shares < 1)
        return np.where(known, np.minimum(found, self.bounds[1:] - 1), 0), known

    def quantiles(self, shares: Floats) -> Floats:
        """Each domain's quantile at its own share. A share outside 0 to 1 gives NaN."""
        at, known = self.locate(shares)
        if not known.any():
            return np.full(known.size, np.nan)
        ends = np.array([self.shares[at - 1], shares, self.shares[at]])
        if self.smooth.any():
            from scipy.special import ndtri

            # F bends in its tails, where a straight line would put quantiles too far out.
            ends = np.where((ends[0] > 1e-6) & (ends[2] < 1 - 1e-6), ndtri(ends), ends)
        rise = ends[2] - ends[0]
        back = np.where(self.smooth[at] & (rise > 0), (ends[2] - ends[1]) / rise, 0.0)
        value = self.points[at] - np.clip(back, 0, 1) * (self.points[at] - self.points[at - 1])
        return np.where(known, value, np.nan)

    def anchors(self, share: float) -> Floats:
        """The point of each domain at which the variance of F serves its quantile.

        That is the quantile itself, except at the largest value, where F is 1 for certain.
        """
        at, known = self.locate(np.full(self.bounds.size - 1, share))
        at = at - (known & (at == self.bounds[1:] - 1) & (at > self.bounds[:-1]))
        return np.where(known, self.points[at], np.nan) if known.any() else known * np.nan


def _rising(shares: Floats, bounds: Integers) -> Floats:
    """Residuals and negative weights can make an estimate of F fall, or leave 0 to 1."""
    offset = 2 * np.repeat(np.arange(bounds.size - 1), np.diff(bounds))
    return np.maximum.accumulate(np.clip(shares, 0, 1) + offset) - offset


def grid(y: Floats, weight: Floats) -> tuple[Floats, Mask]:
    """Points at which to model F, and whether the sample has values between each and the last.

    They are all the distinct values if those are few, else quantiles of the sample. A value that
    holds much weight gets the value below it too, so that F jumps there.
    """
    values, position = np.unique(y, return_inverse=True)
    chosen = np.arange(values.size)
    if values.size > _GRID:
        mass = np.bincount(position, weight) / weight.sum()
        tails = np.array(_TAILS)
        shares = np.concatenate([tails, np.arange(1, _GRID) / _GRID, 1 - tails])
        at = np.minimum(np.searchsorted(np.cumsum(mass), shares - 1e-12), values.size - 1)
        heavy = np.flatnonzero(mass > 1 / _GRID)
        chosen = np.unique(np.concatenate([at, heavy, np.maximum(heavy - 1, 0), chosen[[0, -1]]]))
    return values[chosen], np.diff(chosen, prepend=-1) > 1
