"""``interval="auto"`` for all estimates of a sheet at once, by the rules of `automatic`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.inference.automatic import _NORMAL_EVENTS
from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.intervals import Confidence, Spread
from polars_nonprob.inference.limits import (
    Bounds,
    Limits,
    Newcombe,
    Rescaled,
    Score,
    Student,
    events,
)
from polars_nonprob.inference.tables.cells import WeightedCells
from polars_nonprob.inference.tables.shapes import Shapes
from polars_nonprob.kernels.jit import Floats, Integers, Mask


@dataclass(frozen=True)
class _Mixed(Limits):
    """Intervals of several kinds, each for the estimates of its mask."""

    parts: Sequence[tuple[Mask, Limits]]

    def at(self, z: Floats | float) -> Bounds:
        found = np.full((2, self.parts[0][0].size), np.nan)
        for mask, limits in self.parts:
            if mask.any():
                found[:, mask] = limits.at(np.asarray(z)[mask] if np.ndim(z) else z)
        return found[0], found[1]


@dataclass(frozen=True)
class _Shared(Score):
    """Score intervals that repeat, as a column's do among its pairs. Each is computed once."""

    #: The cell of each interval.
    cell: Integers = field(kw_only=True)

    def at(self, z: Floats | float) -> Bounds:
        if np.ndim(z):
            return super().at(z)
        _, first, place = np.unique(self.cell, return_index=True, return_inverse=True)
        fields = self.share, self.variance, self.degrees, self.n, self.size
        low, high = Score(*(own[first] for own in fields)).at(z)
        return low[place], high[place]


class CellIntervals:
    """The intervals of an (estimates, answers) spread. `cells` gives the bases and the shapes.

    Attributes
    ----------
    value : (columns, answers)
        The estimates, with those of two values brought between these.
    """

    def __init__(self, cells: WeightedCells, spread: Spread, confidence: Confidence) -> None:
        self.cells, self.spread, self.columns = cells, spread, len(cells.value)
        self.shapes, self._degrees = (
            Shapes.of(cells, spread.variance),
            confidence.degrees_of(spread),
        )
        self._low, self._scale = (own[:, cells.sheet.item] for own in cells.coding)
        value = spread.value[: self.columns]
        self._share = np.clip((value - self._low) / self._scale, 0, 1)
        self._variance = spread.variance[: self.columns] / self._scale**2
        self.value = np.where(np.isnan(self._low), value, self._low + self._scale * self._share)

    def limits(self, estimate: Integers, answer: Integers) -> Limits:
        """The intervals of some estimates of some answers."""
        spread, (left, right) = self.spread, self.cells.sheet.pairs
        paired, column = (
            estimate >= self.columns,
            np.append(np.arange(self.columns), left)[estimate],
        )
        low, scale = self._low[column, answer], self._scale[column, answer]
        normal = np.isnan(low) | (paired & self._plentiful[column, answer])
        at = estimate[normal], answer[normal]
        skew, down, up = (own[at] for own in self.shapes[:3])
        se = np.sqrt(spread.variance[at])
        parts: list[tuple[Mask, Limits]] = [
            (normal, Student(spread.value[at], se, self._degrees[at], skew, (down, up)))
        ]
        own = ~normal & ~paired
        parts.append((own, Rescaled(self._score(column[own], answer[own]), low[own], scale[own])))
        own = ~normal & paired
        others, answers = right[estimate[own] - self.columns], answer[own]
        sides = self._score(column[own], answers), self._score(others, answers)
        apart = Newcombe(*sides, spread.variance[estimate[own], answers] / scale[own] ** 2)
        return _Mixed([*parts, (own, Rescaled(apart, 0.0, scale[own]))])

    def _score(self, column: Integers, answer: Integers) -> Score:
        fields = self._share, self._variance, self._degrees, np.asarray(self.spread.n), self._kish
        return _Shared(
            *(own[column, answer] for own in fields), cell=answer * self.columns + column
        )

    @cached_property
    def _kish(self) -> Floats:
        cells, sheet, share = self.cells, self.cells.sheet, self._share
        kish = cells.kish
        if cells.sampling.strata is None:
            # A size counts for more once it is over a quarter of the population.
            unsampled = 1 - over(kish, cells.sums.base[..., cells.vector.KISH], 0.0)
            kish = kish / np.clip(unsampled / 0.75, 0.05, 1)
        kish = kish[:, sheet.item]
        if cells.sampling.clusters is None:
            return kish
        # Columns with events show how much clusters cost those without.
        sample = self.spread.sample[: self.columns] / self._scale**2
        found = np.where(events(share, self._variance) > 0, sample * kish**2, 0.0)
        found, alone = (
            sheet.over_banner(np.add, np.nan_to_num(x)) for x in (found, share * (1 - share) * kish)
        )
        return kish / np.fmax(found / alone, 1.0)

    @cached_property
    def _plentiful(self) -> Mask:
        cells = self.cells
        n = cells.n[:, cells.sheet.item]
        share = (cells.sums.chosen[..., cells.vector.UNITS] / n - self._low) / self._scale
        return cells.sheet.over_banner(np.logical_and, n * share * (1 - share) >= _NORMAL_EVENTS)
