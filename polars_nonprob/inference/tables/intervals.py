"""``interval="auto"`` for all estimates of a sheet at once, by the rules of `automatic`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data.covariates import Number
from polars_nonprob.data.doubts import is_binary
from polars_nonprob.inference.automatic import _NORMAL_EVENTS
from polars_nonprob.inference.intervals import Confidence, Spread
from polars_nonprob.inference.limits import Bounds, Limits, Newcombe, Score, Student, events
from polars_nonprob.inference.skewness import _HOPELESS, _UNSEEN, _lognormal, _tail
from polars_nonprob.inference.tables.cells import WeightedCells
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
    """The intervals of an (estimates, answers) spread. `cells` gives the bases and the skew."""

    def __init__(self, cells: WeightedCells, spread: Spread, confidence: Confidence) -> None:
        self.cells, self.spread, sheet = cells, spread, cells.sheet
        self.columns, self._degrees = len(cells.value), confidence.degrees_of(spread)
        value, numbers = spread.value[: self.columns], (item.column for item in sheet.items)
        shares = [not isinstance(y, Number) or is_binary(y) for y in numbers]
        #: Whether each answer is a share.
        self.shares: Mask = np.array(shares)[sheet.item]
        #: The (columns, answers) estimates, with shares brought within 0 and 1.
        self.value = np.where(self.shares, np.clip(value, 0, 1), value)

    def limits(self, estimate: Integers, answer: Integers) -> Limits:
        """The intervals of some estimates of some answers."""
        spread, (left, right) = self.spread, self.cells.sheet.pairs
        paired, share = estimate >= self.columns, self.shares[answer]
        normal = ~share
        normal[paired] |= self._plentiful[left[estimate[paired] - self.columns], answer[paired]]
        at = estimate[normal], answer[normal]
        se, skew = np.sqrt(spread.variance[at]), self._skew[at]
        parts: list[tuple[Mask, Limits]] = [
            (normal, Student(spread.value[at], se, self._degrees[at], skew))
        ]
        own = ~normal & ~paired
        parts.append((own, self._score(estimate[own], answer[own])))
        own = ~normal & paired
        pair, answers = estimate[own] - self.columns, answer[own]
        sides = self._score(left[pair], answers), self._score(right[pair], answers)
        parts.append((own, Newcombe(*sides, spread.variance[estimate[own], answers])))
        return _Mixed(parts)

    def _score(self, column: Integers, answer: Integers) -> Score:
        at, n = (column, answer), np.asarray(self.spread.n)
        fields = self.value, self.spread.variance, self._degrees, n, self._kish
        return _Shared(*(own[at] for own in fields), cell=answer * self.columns + column)

    @cached_property
    def _kish(self) -> Floats:
        sheet, share = self.cells.sheet, self.value
        kish = self.cells.kish[:, sheet.item]
        if self.cells.sampling.clusters is None:
            return kish
        # Columns with events show how much clusters cost those without.
        seen = events(share, self.spread.variance[: self.columns]) > 0
        found = np.where(seen, self.spread.sample[: self.columns] * kish**2, 0.0)
        found, alone = (
            sheet.over_banner(np.add, np.nan_to_num(x)) for x in (found, share * (1 - share) * kish)
        )
        return kish / np.fmax(found / alone, 1.0)

    @cached_property
    def _plentiful(self) -> Mask:
        cells = self.cells
        n = cells.n[:, cells.sheet.item]
        share = cells.sums.chosen[..., cells.vector.UNITS] / n
        return cells.sheet.over_banner(np.logical_and, n * share * (1 - share) >= _NORMAL_EVENTS)

    @cached_property
    def _skew(self) -> Floats:
        cells, found = self.cells, np.zeros_like(self.spread.value)
        if not (cells.concern.any() and np.isfinite(self.spread.variance).any()):
            return found
        sheet = cells.sheet
        _, second, third, _, _, *amounts = cells.deviations.T
        sign = np.array([_tail(y)[0] for y in sheet.numbers])
        third = sign * np.fmax(sign * third, _UNSEEN * _lognormal(*amounts) * second**1.5)
        size = cells.effects.size[:, sheet.number >= 0]
        second = cells.both(second / size**2, 1)
        third = cells.both(cells.concern.T * third / size**3, -1)
        # What the models explain of a number no longer skews the estimate.
        left = np.minimum(1.5 * self.spread.variance[:, sheet.means] / second, 1)
        found[:, sheet.means] = np.nan_to_num(third / second**1.5 * left)
        return found

    @property
    def hopeless(self) -> Mask:
        """The (columns, items) with too few rows to have met the tail of their number."""
        cells, sheet = self.cells, self.cells.sheet
        found, numeric = np.zeros(cells.n.shape, bool), sheet.number >= 0
        if cells.concern.any() and np.isfinite(self.spread.variance).any():
            n = cells.n[:, numeric]
            rows, second, third = (
                sheet.over_banner(np.add, x) for x in (n, *cells.deviations.T[3:5])
            )
            skew = cells.concern.T * abs(third) / second**1.5 * rows**0.5
            found[:, numeric] = (n > 1) & (skew / np.sqrt(n) > _HOPELESS)
        return found
