"""Folds for cross-validation and cross-fitting. They follow from the seed and the rows' values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_nonprob.data.dataset import Dataset
from polars_nonprob.data.design import Design, in_fixed_order
from polars_nonprob.data.groups import count_of, encoded
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import Layout
from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.table import Chunk, Encoder, GivenWeights, Reweighting, Table
from polars_nonprob.errors import InputError
from polars_nonprob.kernels.hashing import hash_rows
from polars_nonprob.kernels.jit import Floats, Hashes, Integers
from polars_nonprob.models.curves import Response
from polars_nonprob.models.outcome.glm import response_moments
from polars_nonprob.solve.solver import Solver

_MOST_DEALT_TOGETHER = 1 << 18


class FoldKeys(Encoder[Hashes]):
    """A random key for each row that does not change with the order or the units of the data."""

    kept = True

    def __init__(self, solver: Solver, layout: Layout, response: Response | None) -> None:
        super().__init__()
        self.layout, self.response, self.seed = layout, response, solver.control.seed
        self.moments = None if response is None else response_moments(solver, response)

    def encode(self, chunk: Chunk) -> Hashes:
        mixed = chunk[self.layout].times(np.cos(np.arange(self.layout.width))[None])[0]
        if self.response is not None and self.moments is not None and chunk.side == "sample":
            mixed = mixed + (chunk[self.response][0] - self.moments.mean) / (self.moments.sd or 1)
        seed = np.full(chunk.size, self.seed % 2**64, np.uint64)
        return hash_rows([np.round(mixed * 1e5) + 0.0, seed], chunk.size)


def deal(keys: Hashes, counts: Floats, folds: int, seed: int) -> Floats:
    """The (folds, cells) share of each cell's units in each fold."""
    shares = (keys % np.uint64(folds) == np.arange(folds)[:, None]) * 1.0
    several = np.flatnonzero(counts >= 1.5)
    units = np.round(counts[several]).astype(np.int64)
    dealt = np.random.default_rng([seed, folds]).multinomial(units, np.full(folds, 1 / folds))
    shares[:, several] = dealt.T / units
    return shares


@dataclass(frozen=True)
class _ByRow:
    """Deals each chunk by itself, by all that the fit read of its rows."""

    keys: RowKeys
    folds: int
    seed: int

    def __call__(self, chunk: Chunk) -> Floats:
        keys = hash_rows(
            [chunk[self.keys], np.full(chunk.size, self.seed % 2**64, np.uint64)], chunk.size
        )
        return deal(keys, chunk.count[0], self.folds, int(keys[0]))


@dataclass(frozen=True)
class _Even:
    folds: int

    def __call__(self, chunk: Chunk) -> Floats:
        return np.full((self.folds, chunk.size), 1 / self.folds)


@dataclass(frozen=True)
class ByCluster:
    """Holds out whole clusters, which are dealt evenly at random."""

    clusters: Nesting
    fold: Integers
    folds: int

    @classmethod
    def of(cls, clusters: Nesting, folds: int, seed: int) -> ByCluster:
        """Deal them."""
        if clusters.count < folds:
            raise InputError(
                f"folds={folds} is too many for a sample of {clusters.count} clusters, which "
                "folds keep whole. Lower folds."
            )
        order = np.random.default_rng([seed, folds, 2]).permutation(clusters.count)
        return cls(clusters, order % folds, folds)

    def __call__(self, chunk: Chunk) -> Floats:
        return (self.fold[chunk[self.clusters]] == np.arange(self.folds)[:, None]) * 1.0


def sample_folds(table: Table, keys: FoldKeys, data: Dataset, folds: int) -> Reweighting:
    """The (folds, rows) share of each row that each fold holds out."""
    if data.sampling.clusters is not None:
        return ByCluster.of(data.sampling.clusters, folds, keys.seed)
    if not table.collapsed and table.rows > _MOST_DEALT_TOGETHER:
        return _ByRow(data.keys["sample"], folds, keys.seed)
    found, counts = table.gather(partial(_keyed, keys))
    distinct, cell = np.unique(found, return_inverse=True)
    return GivenWeights.on(
        table, deal(distinct, np.bincount(cell, counts), folds, keys.seed)[:, cell]
    )


def _keyed(keys: FoldKeys, chunk: Chunk) -> tuple[Hashes, Floats]:
    return encoded(keys, chunk), count_of(chunk)[0]


def reference_folds(table: Table, design: Design | None, keys: FoldKeys, folds: int) -> Reweighting:
    """A survey's first-stage units are dealt within strata. A population is in every fold."""
    if design is None:
        return _Even(folds)
    found, counts = table.gather(partial(_keyed, keys))
    rng = np.random.default_rng([keys.seed, folds, 1])
    if design.stages:
        stage = in_fixed_order(design, found).stages[0]
        unit, stratum = stage.unit, stage.group
    else:
        unit = np.argsort(np.lexsort((design.weight, found[design.cell])))
        stratum = np.zeros(unit.size, np.int64)
    fold = np.argsort(np.argsort(stratum + rng.random(stratum.size)))[unit] % folds
    held = design.by_cell(design.weight * (fold == np.arange(folds)[:, None]))
    if not held.any(axis=1).all():
        raise InputError(
            f"folds={folds} is too many for a survey of {stratum.size} clusters or rows, which "
            "folds keep whole. Lower folds, or give the penalty a strength=."
        )
    return GivenWeights.on(table, held / counts)
