"""The sample's draws row by row, as its rows stream past in their own order."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import InputError
from polars_nonprob.inference.replicates.draws import Cells, ClusterDraws, RowDraws
from polars_nonprob.inference.replicates.replicator import Replicator
from polars_nonprob.inference.replicates.sample import Units
from polars_nonprob.kernels.jit import Floats, Hashes, Mask

Draw = Callable[[int], Floats]


class RowExport:
    """Gives rows the draws that the replicates were fitted with."""

    def __init__(self, replicator: Replicator) -> None:
        self._scheme, self._cells = replicator.plan.sample, replicator.cells
        self._draws, self._table = replicator.base.draws, replicator.base.tables.sample
        self._keys = replicator.full.data.keys["sample"]
        self._position = 0
        if self._cells is not None:
            self._used = np.zeros(self._cells.keys.size)
            self._left: dict[int, Floats] = {}

    def next_rows(self, chunk: Chunk, used: Mask) -> Draw:
        """A function from a replicate to the weights of the next rows that the fit `used`.

        It must be called once for every replicate before the rows after these.
        """
        if isinstance(draws := self._draws, ClusterDraws):
            return lambda r: draws.reweighting(self._scheme, [r])(chunk)[0, used]
        keys, counts = chunk[self._keys][used], chunk.count[0][used]
        if not keys.size:
            return lambda replicate: counts
        self._position += 1
        if self._cells is None:
            return self._as_stored(keys)
        return self._from_cells(self._cells, keys, counts)

    def finish(self) -> None:
        """Fail unless all the fit's rows have passed."""
        if isinstance(self._draws, ClusterDraws):
            return
        if self._cells is None:
            if self._position != len(self._table.segments):
                _changed()
        elif not np.allclose(self._used, self._cells.units.counts, rtol=1e-9, atol=0):
            _changed()

    def _as_stored(self, keys: Hashes) -> Draw:
        """The table holds the rows in batches like these, and drew for each by its position."""
        assert isinstance(self._draws, RowDraws)
        if self._position > len(self._table.segments):
            _changed()
        chunk = Chunk(self._table.segments[self._position - 1])
        if not np.array_equal(chunk[self._keys], keys):
            _changed()
        units: Units = self._draws.units(chunk)
        return lambda r: self._scheme.weights(
            self._scheme.draw(r, units), units.counts, units.factor
        )

    def _from_cells(self, cells: Cells, keys: Hashes, counts: Floats) -> Draw:
        """Divide what is left of each cell's draw between these rows and those still to come."""
        parent, units = cells.locate(keys), cells.units
        if (parent < 0).any():
            _changed()
        before = self._used
        self._used = before + np.bincount(parent, counts, before.size)
        rest = units.counts - self._used
        if (rest < -1e-9 * units.counts).any():
            _changed()
        later = np.flatnonzero((rest > 1e-9 * units.counts) & (self._used > before))
        parents = np.concatenate([parent, later])
        order = np.argsort(parents, kind="stable")
        sizes = np.concatenate([counts, rest[later]])[order]
        division, place = (
            cells.division(parents[order], sizes, before, self._position),
            np.argsort(order),
        )

        def draw(replicate: int) -> Floats:
            if replicate not in self._left:
                self._left[replicate] = self._scheme.draw(replicate, units)
            left = self._left[replicate]
            shares = self._scheme.divide(replicate, units, left, division)[place]
            left[later] = shares[keys.size :]
            return self._scheme.weights(shares[: keys.size], counts, units.factor[parent])

        return draw


def _changed() -> NoReturn:
    raise InputError(
        "replicate_weights() could not match the sample's rows to those of the fit: they changed, "
        "or came in another order. Collect the query or write it to a file first."
    )
