"""The passes that sum rows by cell. Each serves all items and banners of a sheet at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polars_nonprob.data.sampling import Strata
from polars_nonprob.data.table import Chunk
from polars_nonprob.inference.degrees import powers
from polars_nonprob.inference.influence import StackedEquations
from polars_nonprob.inference.sums import WeightedSum
from polars_nonprob.inference.tables.sheet import Sheet
from polars_nonprob.kernels.cells import add_by_cell, add_deviations
from polars_nonprob.kernels.hashing import hash_rows
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve

# A run of this many rows stays in the processor's cache while all items go over it.
_LONGEST_RUN = 256
#: The places of a sparse vector's entry and its values, each one number or one for each row.
Entry = tuple[Any, Any]


class CellSums(NamedTuple):
    """Sums of y times a vector, (columns, answers, k), and of the vector, (columns, items, k)."""

    chosen: Floats
    base: Floats

    @classmethod
    def of(cls, sheet: Sheet, slots: Floats) -> CellSums:
        """From the slots of `add_by_cell`."""
        starts = sheet.first[:-1] + np.arange(len(sheet.items))
        base = np.add.reduceat(slots, starts, axis=1)
        numeric = sheet.number >= 0
        base[:, numeric] = slots[:, starts[numeric] + 1]
        return cls(slots[:, np.arange(sheet.item.size) + sheet.item], base)

    def part(self, span: slice | int) -> CellSums:
        """The sums of some places of the vector."""
        return CellSums(self.chosen[..., span], self.base[..., span])


def by_cell(sheet: Sheet, chunk: Chunk, entries: list[Entry], width: int) -> Floats:
    """Sum a sparse vector over a chunk's rows, as (columns, slots, width)."""
    rows = sheet.chosen(chunk)
    keys = hash_rows(sheet.columns(chunk, rows), rows.size)
    order = np.argsort(keys, kind="stable")
    rows, keys = rows[order], keys[order]
    starts = np.arange(rows.size) % _LONGEST_RUN == 0
    starts[1:] |= keys[1:] != keys[:-1]
    at, x = np.empty((len(entries), chunk.size), np.uint32), np.empty((len(entries), chunk.size))
    for k, entry in enumerate(entries):
        at[k], x[k] = entry
    columns, codes, values = sheet.read(chunk, rows)
    out = np.zeros((sheet.banner.size, sheet.item.size + len(sheet.items), width))
    runs = np.append(np.flatnonzero(starts), rows.size)
    places, amounts = at.take(rows, axis=1).T.copy(), x.take(rows, axis=1).T.copy()
    add_by_cell(runs, columns, codes, sheet.first, sheet.number, values, places, amounts, out)
    return out


def through_blocks(
    stack: StackedEquations, chunk: Chunk, slopes: Mapping[Any, Floats], scale: Any, start: int = 0
) -> Iterator[Entry]:
    """The entries of scale × slope × x for each block, with the parameters placed from `start`."""
    for block, slope in slopes.items():
        x, offset = chunk[block.columns], start + stack.spans[block].start
        factor = (scale * slope)[0]
        for slot, feature in enumerate(x.feature):
            used = x.index[:, slot].take(x.pattern)
            value = factor * x.values[feature - 1] if feature else factor
            if x.width:
                yield offset + np.minimum(used, x.width - 1), np.where(used < x.width, value, 0.0)
        for place, value in zip(x.dense, x.values[len(x.values) - x.dense.size :], strict=True):
            yield offset + place, factor * value


@dataclass(frozen=True)
class Vector:
    """What a row adds to its cells, with the names of the places.

    Attributes
    ----------
    term
        The sum of the weights w.
    counted, kish
        What counts a unit, and the weight behind the effective base.
    factor
        The variance's 1 − π.
    """

    sheet: Sheet
    term: WeightedSum
    counted: Curve | None
    kish: Curve
    factor: Curve
    stack: StackedEquations
    strata: Strata | None

    #: The units, Kish's two sums, and Σ (1 − π) w².
    UNITS, KISH, KISH_SQUARES, SQUARES = range(4)

    @property
    def powers(self) -> slice:
        """The five `powers` of w, stratum by stratum."""
        return slice(4, 4 + 5 * (1 if self.strata is None else self.strata.size.size))

    @property
    def derivative(self) -> slice:
        """The derivative of w in the parameters."""
        return slice(self.powers.stop, self.powers.stop + self.stack.width)

    @property
    def cross(self) -> slice:
        """(1 − π) w ψ."""
        return slice(self.derivative.stop, self.derivative.stop + self.stack.width)

    def units(self, chunk: Chunk) -> Floats:
        """The (1, rows) number of units that count."""
        return chunk.count if self.counted is None else chunk.count * self.counted.at(chunk).value

    def scores(self, chunk: Chunk) -> dict[Any, Floats]:
        """ψ of each block."""
        return chunk.memo("scores", lambda: self.stack.scores(chunk))

    def sums(self, chunk: Chunk) -> Floats:
        """The chunk's sums by cell."""
        (w, slopes), count, kish = self.term.at(chunk), chunk.count, self.kish.at(chunk).value
        scaled = count * self.factor.at(chunk).value * w
        stratum = 0 if self.strata is None else chunk[self.strata.nesting]
        first = (self.units(chunk), count * kish, count * kish**2, scaled * w)
        entries: list[Entry] = [(k, value[0]) for k, value in enumerate(first)]
        entries += [
            (self.powers.start + 5 * stratum + k, count[0] * power)
            for k, power in enumerate(powers(w[0]))
        ]
        own = {block: slope for block, slope in slopes.items() if block in self.stack.spans}
        entries += through_blocks(self.stack, chunk, own, count, self.derivative.start)
        entries += through_blocks(self.stack, chunk, self.scores(chunk), scaled, self.cross.start)
        return by_cell(self.sheet, chunk, entries, self.cross.stop)

    def by_stratum(self, chunk: Chunk) -> Floats:
        """Σ ψ as (strata, parameters)."""
        assert self.strata is not None
        nesting = self.strata.nesting
        found = np.zeros((nesting.count, self.stack.width))
        for block, score in self.scores(chunk).items():
            found[:, self.stack.spans[block]] = chunk[block.columns].grouped_gradient(
                chunk.count * score, chunk[nesting], nesting.count
            )
        return found

    def deviations(self, centres: Floats, ends: Floats, chunk: Chunk) -> Floats:
        """The sums of `add_deviations`, for (numbers, columns) centres."""
        rows, out = self.sheet.chosen(chunk), np.zeros((*centres.shape, 8))
        weights = chunk.count, self.term.at(chunk).value, self.factor.at(chunk).value
        columns, values = self.sheet.columns(chunk, rows), self.sheet.values(chunk, rows)
        count, weight, factor = (w[0].take(rows) for w in weights)
        add_deviations(columns, values, centres, ends, count, weight, factor, out)
        return out


def replicate_sums(sheet: Sheet, term: WeightedSum, replicates: int, chunk: Chunk) -> Floats:
    """The sums by cell of a batch of replicates' weights."""
    weights = np.broadcast_to(chunk.weight * term.at(chunk).value, (replicates, chunk.size))
    return by_cell(sheet, chunk, list(enumerate(weights)), replicates)
