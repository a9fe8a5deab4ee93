"""Intervals at every level, from which the limits at one level and a p-value both follow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from polars_nonprob.kernels.jit import Floats, Integers, Mask

#: The two limits of each estimate.
Bounds = tuple[Floats, Floats]
#: With this many effective events, a share's own variance says all that its interval needs.
MANY_EVENTS = 200
# A share this close to 0 or 1 is one.
_EDGE = 1e-9
# The most by which skew lengthens one side, which is about as much as Hall's transformation can.
_LONGEST = 4.0


def student(z: Floats | float, degrees: Floats) -> Floats:
    """The quantiles of t with the tail that `z` has. Infinite or unknown degrees leave `z`."""
    found, few = np.broadcast_to(z, degrees.shape).astype(float), np.isfinite(degrees)
    if few.any():
        from scipy.special import ndtr, stdtrit

        found[few] = -stdtrit(degrees[few], ndtr(-found[few]))
    return found


class Limits(ABC):
    """The intervals of some estimates."""

    @abstractmethod
    def at(self, z: Floats | float) -> Bounds:
        """The limits at the level at which a normal interval has `z` standard errors a side."""

    def p_value(self) -> Floats:
        """1 less the level at which each interval reaches 0."""
        from scipy.special import ndtr

        known = ~np.isnan(self.at(1.0)[0])
        near, far = np.zeros(known.shape), np.full(known.shape, 20.0)
        for _ in range(40):
            low, high = self.at(middle := (near + far) / 2)
            apart = (low > 0) | (high < 0)
            near, far = np.where(apart, middle, near), np.where(apart, far, middle)
        return np.where(known, 2 * ndtr(-near), np.nan)


@dataclass(frozen=True)
class Student(Limits):
    """The t interval, longer on the side to which an estimate is skewed.

    Attributes
    ----------
    skew
        The estimate's skewness. The lengthening starts as the Cornish-Fisher term of a studentised
        mean, and then grows faster, since a sample understates the skew of a heavy tail.
    steps
        How far one more row of a kind that the domain hardly has would move the estimate down,
        and up. As in a score interval, the variance at a limit gains that times its distance.
    """

    value: Floats
    se: Floats
    degrees: Floats
    skew: Floats | float = 0.0
    steps: tuple[Floats | float, Floats | float] = (0.0, 0.0)

    def at(self, z: Floats | float) -> Bounds:
        margin, g = student(z, self.degrees) * self.se, np.abs(self.skew) * z / 2
        longer = margin * np.minimum(1 + 0.75 * g + g**2 + 8 * g**3, _LONGEST)
        down, up = (half + np.hypot(half, margin) for half in (z**2 * s / 2 for s in self.steps))
        return (
            self.value - np.maximum(np.where(self.skew < 0, longer, margin), down),
            self.value + np.maximum(np.where(self.skew > 0, longer, margin), up),
        )

    def p_value(self) -> Floats:
        from scipy.special import ndtr, stdtr

        if np.any(self.skew) or any(map(np.any, self.steps)):
            return super().p_value()
        t = -np.abs(np.where(self.value == 0, 0 * self.se, self.value / self.se))
        return 2 * np.where(np.isfinite(self.degrees), stdtr(self.degrees, t), ndtr(t))


@dataclass(frozen=True)
class Percentile(Limits):
    """Quantiles of a bootstrap's (replicates, ...) draws, where the variance is known."""

    draws: Floats
    variance: Floats

    def at(self, z: Floats | float) -> Bounds:
        from scipy.special import ndtr

        known, limits = np.isfinite(self.variance), np.full((2, *self.variance.shape), np.nan)
        if known.any():
            # This rule leaves the stated share outside on average, however few the replicates.
            tails = [ndtr(-z), ndtr(z)]
            limits[:, known] = np.nanquantile(self.draws[:, known], tails, 0, method="weibull")
        return limits[0], limits[1]

    def p_value(self) -> Floats:
        found = np.full(self.variance.shape, np.nan)
        for at in zip(*np.nonzero(np.isfinite(self.variance)), strict=True):
            draws = np.sort(self.draws[:, *at][~np.isnan(self.draws[:, *at])])
            below = np.interp(0.0, draws, np.arange(1, draws.size + 1) / (draws.size + 1))
            found[at] = 2 * min(below, 1 - below) if draws.any() else 1.0
        return found


def events(share: Floats, variance: Floats) -> Floats:
    """About how many equally weighted cases of the rarer answer give a share this variance."""
    inside = (share > _EDGE) & (share < 1 - _EDGE)
    return np.where(inside, (share * (1 - share)) ** 2 / variance, 0.0)


@dataclass(frozen=True)
class Score(Limits):
    """Wilson's interval: the shares π within z standard errors, each taken at π.

    The variance at π is the estimate's, plus the change in π (1 − π) over an effective size. That
    is the size that the variance implies, unless few events leave it in doubt.

    Attributes
    ----------
    size
        Kish's effective size, or NaN where there are `MANY_EVENTS`.
    noise
        The part of the variance that is the truth's own, around the mean of a model. It does not
        shrink towards 0, since a small domain may well have no event.
    unmet
        Where only a model says that the rarer answer occurs, so that the interval reaches its end.
    """

    share: Floats
    variance: Floats
    degrees: Floats
    n: Floats
    size: Floats
    noise: Floats | float = 0.0
    unmet: Mask | bool = False

    def of(self, domains: Integers) -> Self:
        """The intervals of some domains."""
        chosen: dict[str, Any] = {
            name: value[:, domains] for name, value in vars(self).items() if np.ndim(value)
        }
        return replace(self, **chosen)

    def distances(self, z: Floats | float) -> Bounds:
        """How far each limit lies below and above its share."""
        rare, seen = np.minimum(self.share, 1 - self.share), events(self.share, self.variance)
        # Korn and Graubard's allowance for the degrees of freedom that a design loses.
        rows = np.where(seen < MANY_EVENTS, self.size, self.n)
        loss = student(z, self.degrees) / student(z, np.maximum(rows - 1, 1))
        variance = self.variance * np.fmax(loss, 1.0) ** 2
        own = np.where(seen > 0, variance / (rare * (1 - rare)), 0.0)
        doubt = np.maximum(1 - seen / MANY_EVENTS, 0)
        kish = np.nan_to_num(doubt / np.maximum(self.size, 1e-9))
        # An estimate that can pass 0 has under one event near it, and an error that is normal.
        slope = own * np.minimum(seen, 1)
        inward = np.maximum(*(_reach(rare, variance, c, z) for c in (slope, np.fmax(slope, kish))))
        # Wilson's limit is too far from 0 after one or two events, so a part of one is taken off.
        less = rare * (1 - 0.3 / np.maximum(seen, 1) ** 2) * np.clip(8 * seen - 1, 0, 1)
        outward = rare - less + _reach(1 - less, own * less * (1 - less), own, z)
        outward = np.sqrt(outward**2 + z**2 * self.noise)
        outward = np.where(seen > 0, np.minimum(outward, z * np.sqrt(variance)), rare + 0 * inward)
        outward = np.where(self.unmet, rare + 0 * inward, outward)
        low = self.share <= 0.5
        return np.where(low, outward, inward), np.where(low, inward, outward)

    def at(self, z: Floats | float) -> Bounds:
        down, up = self.distances(z)
        return np.clip(self.share - down, 0, 1), np.clip(self.share + up, 0, 1)


def _reach(share: Floats, variance: Floats, slope: Floats, z: Floats | float) -> Floats:
    """The positive d with d² = z² (variance + slope × the rise of π (1 − π) up to share + d)."""
    square, half = 1 + z**2 * slope, z**2 * slope * (0.5 - share)
    return (half + np.sqrt(half**2 + square * z**2 * variance)) / square


@dataclass(frozen=True)
class Count(Limits):
    """The total of a 0/1 target, from the interval of that total over a fixed `size`."""

    value: Floats
    score: Score
    size: Floats

    def at(self, z: Floats | float) -> Bounds:
        down, up = (self.size * distance for distance in self.score.distances(z))
        # The size may be estimated too, so a total that is most of it has no ceiling.
        plain = student(z, self.score.degrees) * np.sqrt(self.score.variance) * self.size
        up = np.where(self.score.share > 0.5, plain, up)
        return np.maximum(self.value - down, np.minimum(self.value, 0)), self.value + up


@dataclass(frozen=True)
class Newcombe(Limits):
    """A difference of shares, from their own limits, scaled by what their covariance does."""

    left: Score
    right: Score
    variance: Floats

    def at(self, z: Floats | float) -> Bounds:
        a, b, apart = self.left.share, self.right.share, self.left.variance + self.right.variance
        (a_low, a_high), (b_low, b_high) = self.left.at(z), self.right.at(z)
        scale = np.sqrt(np.where(apart > _EDGE**2, self.variance / apart, 1 + 0 * self.variance))
        down, up = np.hypot(a - a_low, b_high - b), np.hypot(a_high - a, b - b_low)
        return np.maximum(a - b - scale * down, -1), np.minimum(a - b + scale * up, 1)


@dataclass(frozen=True)
class Rescaled(Limits):
    """Intervals in other units: `offset` plus a positive `scale` times the given ones."""

    limits: Limits
    offset: Floats | float
    scale: Floats | float

    def at(self, z: Floats | float) -> Bounds:
        low, high = self.limits.at(z)
        return self.offset + self.scale * low, self.offset + self.scale * high


@dataclass(frozen=True)
class Spanning(Limits):
    """The shortest interval that holds two others, or the first where the second is unknown."""

    first: Limits
    second: Limits

    def at(self, z: Floats | float) -> Bounds:
        (low, high), (other_low, other_high) = self.first.at(z), self.second.at(z)
        return np.where(other_low < low, other_low, low), np.where(
            other_high > high, other_high, high
        )
