"""Replicate weights for the sample.

A stored row may stand for many units. Each scheme draws for such a cell exactly as if it had
drawn for its units, and can later share the cell's draw among finer cells or rows. So replicates
cost cells rather than rows, and still agree with the weights that are exported row by row.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.kernels.hashing import shuffle_positions
from polars_nonprob.kernels.jit import Floats, Integers

_DRAW, _DIVIDE, _QUOTA, _ORDER = range(4)


class _Name(np.random.bit_generator.ISeedSequence):
    """Seeds from a hash, several times faster than `np.random.SeedSequence`."""

    def __init__(self, name: tuple[int, ...]) -> None:
        self.name = name

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        digest = hashlib.blake2b(",".join(map(str, self.name)).encode()).digest()
        return np.frombuffer(digest, dtype, n_words).copy()


def generator(seed: int, *stream: int) -> np.random.Generator:
    """The random numbers of one task. They depend on its name alone, not on who runs it when."""
    return np.random.Generator(np.random.SFC64(_Name((seed, *stream))))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Units:
    """Cells that are drawn together: one of the `sizes.size` portions of the sample.

    Attributes
    ----------
    factor
        1 − π for each cell.
    """

    counts: Floats
    factor: Floats
    portion: int
    sizes: Floats

    @cached_property
    def starts(self) -> Floats:
        """The number of units before each cell, within the portion."""
        return np.cumsum(self.counts) - self.counts


@dataclass(frozen=True)
class Division:
    """Finer cells, sorted by the cell that they divide, which they fill exactly.

    Attributes
    ----------
    starts
        The number of units before each finer cell, on the same line as `Units.starts`.
    """

    parent: Integers
    counts: Floats
    factor: Floats
    starts: Floats
    stream: int

    @cached_property
    def firsts(self) -> Integers:
        """The first finer cell of each parent."""
        return np.flatnonzero(np.diff(self.parent, prepend=-1))

    @cached_property
    def halvings(self) -> list[tuple[Integers, Integers, Floats, Floats]]:
        """Rounds of cutting runs in two: where each half starts, and its count."""
        below = np.concatenate([[0.0], np.cumsum(self.counts)])
        low, high, rounds = self.firsts, np.append(self.firsts[1:], self.parent.size), []
        while (longer := high - low > 1).any():
            low, high = low[longer], high[longer]
            middle = (low + high) // 2
            rounds.append((low, middle, below[middle] - below[low], below[high] - below[middle]))
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        return rounds


class Scheme(Protocol):
    """A way to resample the sample."""

    def draw(self, replicate: int, units: Units) -> Floats:
        """An amount for each cell, which adds up over any cells that are merged."""

    def divide(self, replicate: int, units: Units, drawn: Floats, division: Division) -> Floats:
        """Share the amounts among finer cells."""

    def weights(self, drawn: Floats, counts: Floats, factor: Floats) -> Floats:
        """The replicate weights that amounts stand for."""


@dataclass(frozen=True)
class _Bootstrap:
    seed: int
    #: Weights move only this share of the way to their draws, as in Fay's method.
    shrink: float

    def _left(
        self, rng: np.random.Generator, total: Floats, left: Floats, right: Floats, factor: Floats
    ) -> Floats:
        raise NotImplementedError

    def divide(self, replicate: int, units: Units, drawn: Floats, division: Division) -> Floats:
        rng = generator(self.seed, _DIVIDE, replicate, division.stream)
        shares = np.zeros(division.parent.size)
        shares[division.firsts] = drawn[division.parent[division.firsts]]
        for low, middle, left, right in division.halvings:
            part = self._left(rng, shares[low], left, right, division.factor[low])
            shares[middle] = shares[low] - part
            shares[low] = part
        return shares

    def weights(self, drawn: Floats, counts: Floats, factor: Floats) -> Floats:
        return drawn if self.shrink == 1 else counts + self.shrink * (drawn - counts)


@dataclass(frozen=True)
class GammaBootstrap(_Bootstrap):
    """Independent multipliers of mean 1 and variance 1 − π, as Poisson sampling calls for.

    They are positive, so no level ever drops out of a replicate.
    """

    def draw(self, replicate: int, units: Units) -> Floats:
        rng, variance = generator(self.seed, _DRAW, replicate, units.portion), _floor(units.factor)
        return rng.standard_gamma(units.counts / variance) * variance

    def _left(
        self, rng: np.random.Generator, total: Floats, left: Floats, right: Floats, factor: Floats
    ) -> Floats:
        return total * rng.beta(left / _floor(factor), right / _floor(factor))


def _floor(factor: Floats) -> Floats:
    return np.maximum(factor, 1e-12)


@dataclass(frozen=True)
class PlainBootstrap(_Bootstrap):
    """n draws with replacement from the n units."""

    def draw(self, replicate: int, units: Units) -> Floats:
        total = units.sizes.sum()
        quotas = generator(self.seed, _QUOTA, replicate).multinomial(
            round(total), units.sizes / total
        )
        rng = generator(self.seed, _DRAW, replicate, units.portion)
        return rng.multinomial(quotas[units.portion], units.counts / units.counts.sum()) * 1.0

    def _left(
        self, rng: np.random.Generator, total: Floats, left: Floats, right: Floats, factor: Floats
    ) -> Floats:
        return rng.binomial(total.astype(np.int64), left / (left + right)) * 1.0


@dataclass(frozen=True)
class GroupJackknife:
    """Deals the units at random into `groups` of equal size, and leaves one out at a time.

    The change in each weight is scaled by √(1 − π). Replicates past `groups` change nothing.
    """

    seed: int
    groups: int

    def _deleted(self, replicate: int, units: Units, starts: Floats, counts: Floats) -> Floats:
        size, before = int(units.sizes[units.portion]), int(units.sizes[: units.portion].sum())
        dealt = np.arange((replicate - before) % self.groups, size, self.groups)
        key, positions = generator(self.seed, _ORDER, units.portion).integers(2**63), dealt.copy()
        shuffle_positions(dealt, size, int(key), positions)
        positions.sort()
        return 1.0 * (positions.searchsorted(starts + counts) - positions.searchsorted(starts))

    def draw(self, replicate: int, units: Units) -> Floats:
        if replicate >= self.groups:
            return units.counts / self.groups
        return self._deleted(replicate, units, units.starts, units.counts)

    def divide(self, replicate: int, units: Units, drawn: Floats, division: Division) -> Floats:
        if replicate >= self.groups:
            return division.counts / self.groups
        return self._deleted(replicate, units, division.starts, division.counts)

    def weights(self, drawn: Floats, counts: Floats, factor: Floats) -> Floats:
        return counts + np.sqrt(factor) * (counts - self.groups * drawn) / (self.groups - 1)
