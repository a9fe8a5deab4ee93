"""How the sample's rows hang together: in clusters, and in a weighted file also in strata."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.design import Design, Stage, for_lonely
from polars_nonprob.data.references import Lonely
from polars_nonprob.data.table import Chunk, Encoder, Table
from polars_nonprob.errors import InputError, listing
from polars_nonprob.kernels.jit import Codes, Floats, Integers, Mask


class Nesting(Encoder[Codes]):
    """Numbers the combinations of some factors that the sample has, in the order of the levels.

    A row that the fit left out gets some number in range.
    """

    def __init__(self, factors: Sequence[Factor], table: Table) -> None:
        super().__init__()
        self.factors, self._shape = tuple(factors), tuple(len(f.labels) for f in factors)
        if math.prod(self._shape) >= 2**63:
            raise InputError(
                f"{listing(f.name for f in factors)} have too many combinations of values. Give "
                "one column of ids."
            )
        self._present: Integers = np.arange(math.prod(self._shape) if len(factors) < 2 else 0)
        if len(factors) > 1:
            self._present = reduce(np.union1d, table.map(partial(_present, self)))
        self.count = self._present.size

    def combined(self, chunk: Chunk) -> Any:
        """Each row's combination of levels as one number."""
        if not self.factors:
            return np.zeros(chunk.size, np.int64)
        return np.ravel_multi_index([chunk[f] for f in self.factors], self._shape, mode="clip")

    def encode(self, chunk: Chunk) -> Codes:
        found = self.combined(chunk)
        if len(self.factors) > 1:
            found = np.minimum(self._present.searchsorted(found), self.count - 1)
        return found.astype(np.uint32)

    def within(self, outer: Nesting) -> Integers:
        """Each combination's number in a nesting of the first few factors."""
        inner = math.prod(self._shape[len(outer.factors) :])
        return outer._present.searchsorted(self._present // inner)

    def names(self, chosen: Mask) -> list[Any]:
        """The labels of some combinations."""
        if not self.factors:
            return ["the whole file"]
        codes = zip(*np.unravel_index(self._present[chosen], self._shape), strict=True)
        rows = [tuple(f.labels[c] for f, c in zip(self.factors, k, strict=True)) for k in codes]
        return [row[0] if len(row) == 1 else row for row in rows]


def _present(nesting: Nesting, chunk: Chunk) -> Integers:
    return np.unique(nesting.combined(chunk))


@dataclass(frozen=True, eq=False)
class Strata:
    """Groups within which a fixed number of units was drawn with replacement.

    Attributes
    ----------
    size, factor, centred : (strata,)
        As in `Stage`.
    """

    nesting: Nesting
    size: Floats
    factor: Floats
    centred: Mask

    @classmethod
    def of(cls, nesting: Nesting, clusters: Nesting | None, table: Table, lonely: Lonely) -> Strata:
        """Count each stratum's clusters, or else its rows."""
        if clusters is None:
            size = table.sum(partial(_units, nesting))
        else:
            size = np.bincount(clusters.within(nesting)) * 1.0
        factor, alone = np.ones(size.size), size <= 1
        if alone.any():
            where = nesting.names(alone)
            factor = for_lonely(factor, alone, lonely, where, 0, clusters is not None)
        centred = alone & (lonely == "center")
        return cls(nesting, size, np.where(~alone | centred, factor, 0.0), centred)

    @property
    def gain(self) -> Floats:
        """What multiplies the squares of a stratum's units: n/(n − 1), or 0 if it is lonely."""
        return np.where(self.size > 1, self.factor * self.size, 0.0) / np.where(
            self.size > 1, self.size - 1, 1.0
        )


def _units(nesting: Nesting, chunk: Chunk) -> Floats:
    return np.bincount(chunk[nesting], chunk.count[0], nesting.count)


@dataclass(frozen=True, eq=False)
class Sampling:
    """The sample's design. Without clusters its units are the rows.

    Without strata, each unit joined by itself, with its own chance π.
    """

    clusters: Nesting | None = None
    strata: Strata | None = None

    @property
    def design(self) -> Design | None:
        """The clusters within their strata, as the rows of a survey."""
        if self.clusters is None or (strata := self.strata) is None:
            return None
        unit, group = np.arange(self.clusters.count), self.clusters.within(strata.nesting)
        size = strata.size.astype(np.int64)
        stage = Stage(unit, group, size, strata.factor, strata.centred, True)
        return Design(unit, unit.size, np.ones(unit.size), (stage,))

    def units(self, rows: float) -> float:
        """The number of clusters, or else `rows`."""
        return rows if self.clusters is None else self.clusters.count

    def degrees(self, rows: float) -> float:
        """The units less the strata."""
        return self.units(rows) - (1 if self.strata is None else self.strata.size.size)


def clusters_of(factors: Sequence[Factor], outer: Sequence[Factor], table: Table) -> Nesting | None:
    """The clusters that some factors form within `outer` ones."""
    if not factors:
        return None
    clusters = Nesting([*outer, *factors], table)
    if clusters.count < 2:
        raise InputError(
            f"clusters: all rows have the same {listing(f.name for f in factors)}, so no variance "
            "can be estimated. Give a column that tells independent groups of rows apart."
        )
    return clusters
