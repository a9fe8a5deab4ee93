"""The sample's variance from the totals of groups of rows: clusters, and strata.

A group's total in an estimate is Σ √(1 − π) u over its rows. Like u, it has a direct part, which
is sparse, and a part through the models, which is no wider than their coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.sampling import Nesting, Strata
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.inference.donors import domain_of
from polars_nonprob.inference.sums import WeightedSum
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.models.curves import Curve, Values

# Groups whose totals have more numbers than this are taken in several passes.
_MOST_HELD = 1 << 24


@dataclass(frozen=True)
class Gain(Curve):
    """n/(n − 1) of each row's stratum."""

    strata: Strata

    def compute(self, chunk: Chunk) -> Values:
        return Values(self.strata.gain[chunk[self.strata.nesting]][None], {})


class GroupTotals(NamedTuple):
    """The totals of the groups in `span`: (groups, k) dense, and several (groups, domains)."""

    span: slice
    dense: Floats
    by_domain: list[Any]


#: For a chunk: (k, rows) values, then (m, rows) values that count in their row's domain, and that.
Terms = Callable[[Chunk], tuple[Floats, Floats, Integers]]


def group_totals(
    table: Table, groups: Nesting, terms: Terms, width: int, domains: int
) -> Iterator[GroupTotals]:
    """Sum the terms of the rows' units in each group, for as many groups at a time as fit."""
    step = max(1, _MOST_HELD // width) if width else groups.count
    for start in range(0, groups.count, step):
        span = slice(start, min(start + step, groups.count))
        dense, entries = np.zeros((span.stop - start, width)), []
        for found, sums, *entry in table.map(partial(_in_chunk, groups, terms, span, domains)):
            dense[found] += sums
            entries.append(entry)
        places, values = (np.concatenate(parts, axis=-1) for parts in zip(*entries, strict=True))
        where, shape = np.divmod(places, domains), (len(dense), domains)
        yield GroupTotals(span, dense, [sparse.csr_array((v, where), shape) for v in values])


def _in_chunk(
    groups: Nesting, terms: Terms, span: slice, domains: int, chunk: Chunk
) -> tuple[Integers, Floats, Integers, Floats]:
    group = chunk[groups].astype(np.int64)
    rows = np.flatnonzero((group >= span.start) & (group < span.stop))
    (dense, own, domain), group = terms(chunk), group[rows] - span.start

    def summed(keys: Integers, values: Floats) -> tuple[Integers, Floats]:
        found, place = np.unique(keys, return_inverse=True)
        adding = sparse.csr_array((chunk.count[0][rows], (place, rows)), (found.size, chunk.size))
        return found, adding @ values.T

    places, values = summed(group * domains + domain[rows], own)
    return *summed(group, dense), places, values.T


def stratum_contrasts(strata: Strata) -> tuple[Any, Floats]:
    """What centring adds to the units' squares, as rows over the strata's totals, and their signs.

    A stratum of n units takes away its total's square over n − 1. A lonely one that is centred
    adds its squared distance from the mean of all units.
    """
    rows = sparse.eye_array(strata.size.size, format="csr")
    lonely = rows[np.flatnonzero(strata.centred)].toarray() - 1 / strata.size.sum()
    signs = np.concatenate([-strata.gain / strata.size, strata.factor[strata.centred]])
    return sparse.vstack([rows, sparse.csr_array(lonely)], "csr"), signs


def narrow(b: Floats) -> tuple[Floats, Floats | None]:
    """b as a product, whose first factor has the fewer columns. None stands for the identity."""
    return (b, None) if b.shape[1] <= max(len(b), 1) else (np.eye(len(b)), b)


def weights_by_cluster(table: Table, clusters: Nesting, term: WeightedSum, domains: Domains) -> Any:
    """A sum over the sample in each cluster and domain, as a sparse array."""
    found = group_totals(table, clusters, partial(_summands, term, domains), 0, domains.count)
    return sparse.vstack([part.by_domain[0] for part in found], "csr")


def _summands(term: WeightedSum, domains: Domains, chunk: Chunk) -> tuple[Floats, Floats, Integers]:
    return np.zeros((0, chunk.size)), term.at(chunk).value, domain_of(domains, chunk)
