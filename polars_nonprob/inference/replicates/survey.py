"""Replicate weights for a survey: made from its design, or taken from its own columns.

A scheme gives, for each replicate, every row's relative change in weight.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from polars_nonprob.data.design import Design, Stage
from polars_nonprob.inference.replicates.sample import generator
from polars_nonprob.kernels.jit import Floats, Integers

_SURVEY = 100


class Changes(Protocol):
    """Relative changes in the design weights."""

    #: No change is below −`depth`. Scaling by 1/`depth` keeps all weights from being negative.
    depth: float

    def __call__(self, replicate: int) -> Floats:
        """The (rows,) changes of one replicate."""


def _starts(stage: Stage) -> Integers:
    return np.cumsum(stage.size) - stage.size


def _shuffled_ranks(stage: Stage, rng: np.random.Generator) -> Integers:
    """Each unit's place in a random order of its group."""
    ranks = np.empty(stage.group.size, np.int64)
    ranks[np.argsort(stage.group + rng.random(ranks.size))] = np.arange(ranks.size)
    return ranks - _starts(stage)[stage.group]


def _lonely(stage: Stage, signs: Floats) -> Floats:
    """The units' changes that move each centred group by `signs` against the mean of all."""
    moves = np.where(stage.centred, signs * np.sqrt(stage.factor), 0.0)
    return moves[stage.group] - moves.sum() / stage.group.size


def _random_lonely(stage: Stage, rng: np.random.Generator) -> Floats | float:
    return _lonely(stage, rng.choice([-1.0, 1.0], stage.size.size)) if stage.centred.any() else 0.0


class RaoWu:
    """Draws n − 1 of each stratum's n units with replacement, and rescales."""

    def __init__(self, design: Design, seed: int) -> None:
        self.stage, self.seed = design.stages[0], seed
        stage = self.stage
        self._root = np.sqrt(stage.factor * (stage.size > 1))[stage.group]
        self._gain = self._root * (stage.size / np.maximum(stage.size - 1, 1))[stage.group]
        self._low = np.repeat(_starts(stage), stage.size - 1)
        self._span = np.repeat(stage.size, stage.size - 1).astype(np.float64)
        self.depth = float(np.sqrt(stage.factor.max()))

    def __call__(self, replicate: int) -> Floats:
        rng = generator(self.seed, _SURVEY, replicate)
        picks = self._low + (rng.random(self._low.size) * self._span).astype(np.int64)
        times = np.bincount(picks, minlength=self._root.size)
        return (self._gain * times - self._root + _random_lonely(self.stage, rng))[self.stage.unit]


class MultiStage:
    """Preston's rescaled bootstrap: at each stage, half the units without replacement."""

    def __init__(self, design: Design, seed: int) -> None:
        self.stages, self.seed = design.stages, seed
        change, path, self.depth = 0.0 * design.weight, 1.0 + 0.0 * design.weight, 0.0
        for stage in self.stages:
            _, gain, root = (array[stage.group][stage.unit] for array in self._halves(stage))
            lonely = (stage.centred * np.sqrt(stage.factor))[stage.group][stage.unit]
            self.depth = max(self.depth, float((path * (root + lonely) - change).max()))
            change, path = change + path * root * (gain - 1), path * np.sqrt(gain)

    @staticmethod
    def _halves(stage: Stage) -> tuple[Integers, Floats, Floats]:
        """How many units stay, the inverse of their share, and the scale of the change."""
        varies = (stage.size > 1) & (stage.factor > 0)
        half = np.where(varies, stage.size // 2, stage.size)
        root = np.sqrt(varies * stage.factor * half / np.maximum(stage.size - half, 1))
        return half, stage.size / half, root

    def __call__(self, replicate: int) -> Floats:
        rng = generator(self.seed, _SURVEY, replicate)
        change, path = np.zeros(self.stages[0].unit.size), np.ones(self.stages[0].unit.size)
        for stage in self.stages:
            half, gain, root = (array[stage.group] for array in self._halves(stage))
            kept = gain * (_shuffled_ranks(stage, rng) < half)
            change += path * (root * (kept - 1) + _random_lonely(stage, rng))[stage.unit]
            path *= np.sqrt(kept)[stage.unit]
        return change


class Balanced:
    """Balanced half-samples from a Hadamard matrix of order `count`, a power of two.

    A stratum with more than two units is cut at random into pairs, and one triple if it is odd.
    When there are more pairs than columns, they share columns.
    """

    def __init__(self, design: Design, seed: int, count: int) -> None:
        rng, self.stages, used = generator(seed, _SURVEY), design.stages, 0
        self._parts: list[tuple[Integers, Floats, Integers]] = []
        for stage in self.stages:
            size, rank = stage.size[stage.group], _shuffled_ranks(stage, rng)
            pairs = np.maximum(stage.size // 2, 1)
            first = used + np.cumsum(pairs) - pairs
            pair = first[stage.group] + np.minimum(rank // 2, pairs[stage.group] - 1)
            place = rank - 2 * (pair - first[stage.group])
            triple = (size % 2 == 1) & (rank >= size - 3)
            side = np.where(triple, np.where(place == 0, 2, -1) / np.sqrt(2), 1.0 - 2 * place)
            moves = side * np.sqrt(stage.factor * (stage.size > 1))[stage.group]
            self._parts.append((1 + pair % (count - 1), moves, 1 + first % (count - 1)))
            used += int(pairs.sum())
        self.depth = sum(
            float(max(np.abs(moves).max(), np.sqrt(stage.factor.max())))
            for stage, (_, moves, _) in zip(self.stages, self._parts, strict=True)
        )

    def __call__(self, replicate: int) -> Floats:
        def signs(columns: Integers) -> Floats:
            return 1.0 - 2.0 * (np.bitwise_count(columns & replicate) % 2)

        change = np.zeros(self.stages[0].unit.size)
        for stage, (columns, moves, firsts) in zip(self.stages, self._parts, strict=True):
            change += (signs(columns) * moves + _lonely(stage, signs(firsts)))[stage.unit]
        return change


class DeleteOne:
    """JK1 and JKn: each replicate leaves out one unit, and its stratum makes up for it."""

    def __init__(self, design: Design) -> None:
        self.depth = 1.0
        self._units = [
            (stage, unit)
            for stage in design.stages
            for unit in np.flatnonzero(stage.factor[stage.group] > 0)
        ]
        sizes = np.array([stage.size[stage.group[unit]] for stage, unit in self._units])
        factors = np.array([stage.factor[stage.group[unit]] for stage, unit in self._units])
        self.scales: Floats = factors * np.where(sizes > 1, 1 - 1 / np.maximum(sizes, 1), 1.0)

    def __call__(self, replicate: int) -> Floats:
        stage, unit = self._units[replicate]
        size = stage.size[stage.group[unit]]
        if size == 1:
            return 1 / stage.group.size - (stage.unit == unit)
        change = (stage.group == stage.group[unit]) / (size - 1)
        change[unit] = -1.0
        return change[stage.unit]


class DeleteGroup:
    """Deals each stratum's units at random into `count` groups, and leaves one out at a time.

    Each stratum's changes are scaled to make its variance unbiased, also where it has fewer
    units than there are groups.
    """

    def __init__(self, design: Design, seed: int, count: int) -> None:
        rng, self.stages = generator(seed, _SURVEY), design.stages
        self._parts: list[tuple[Integers, Floats]] = []
        depth = 0.0
        for stage in self.stages:
            dealt = (_starts(stage)[stage.group] + _shuffled_ranks(stage, rng)) % count
            few, extra = np.divmod(stage.size, count)
            spread = 1 - (extra * (few + 1) ** 2 + (count - extra) * few**2) / stage.size**2
            gain = np.sqrt(stage.factor * (stage.size > 1) / np.where(spread > 0, spread, 1.0))
            self._parts.append((dealt, gain))
            lonely = stage.centred * np.sqrt(stage.factor)
            depth += float((gain * (1 - np.maximum(few, 1) / stage.size) + lonely).max())
        self.depth, self._shrink = 1.0, 1 / depth
        self.scales: Floats = np.full(count, depth**2)

    def __call__(self, replicate: int) -> Floats:
        change = np.zeros(self.stages[0].unit.size)
        for stage, (dealt, gain) in zip(self.stages, self._parts, strict=True):
            out = dealt == replicate
            share = np.bincount(stage.group, out) / stage.size
            moves = gain[stage.group] * (share[stage.group] - out) + _lonely(stage, -share)
            change += moves[stage.unit]
        return change * self._shrink


class Shipped:
    """The survey's own replicates, each with its own scale."""

    def __init__(self, design: Design) -> None:
        assert design.replicates is not None and design.factors is not None
        self._replicates, self.scales, self.depth = design.replicates, design.factors, 1.0
        self._weight = np.where(design.weight > 0, design.weight, 1.0)

    def __call__(self, replicate: int) -> Floats:
        return self._replicates[replicate] / self._weight - 1


class Recycled:
    """The survey's own replicates in a random order, over and over, scaled as bootstrap draws."""

    def __init__(self, design: Design, seed: int) -> None:
        self._shipped = Shipped(design)
        count = self._shipped.scales.size
        self._gains = np.sqrt(self._shipped.scales * count)
        self._order = generator(seed, _SURVEY).permutation(count)
        self.depth = float(self._gains.max())

    def __call__(self, replicate: int) -> Floats:
        chosen = int(self._order[replicate % self._order.size])
        return self._gains[chosen] * self._shipped(chosen)
