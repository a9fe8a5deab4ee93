"""The donors' term of `donors` for matching, summed over donor points."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.groups import Directory, count_of, encoded
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk
from polars_nonprob.inference.donors import (
    DonorTerms,
    Exposure,
    Reader,
    UnlikeDonorsError,
    domain_of,
)
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.methods.matching.imputation import Donation
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.overlap import replicate_values


def _asked(
    tokens: list[Any],
    slopes: Callable[[Chunk], dict[Any, Floats]],
    directory: Directory,
    domains: Domains,
    own_noise: Reader | None,
    chunk: Chunk,
) -> tuple[Any, ...]:
    """Each row's point, domain, weight, counted noise, and slope for each response."""
    found = slopes(chunk)
    counted = np.zeros(chunk.size) if own_noise is None else own_noise(chunk)[0]
    by_response = np.array([found[token][0] for token in tokens])
    return directory(chunk), domain_of(domains, chunk), chunk.count[0], counted, by_response


def matching_terms(donations: list[Donation], exposure: Exposure) -> DonorTerms:
    """The terms for responses whose donors are the same points."""
    first = donations[0].matches.neighbours
    if any(donation.matches.neighbours.donors is not first.donors for donation in donations):
        raise UnlikeDonorsError(
            "The responses of this result are matched to different sets of donors, and the "
            "analytic variance cannot combine those. Use variance=pn.Bootstrap(...)."
        )
    exposure = exposure.among(first.answers)
    count, size = exposure.domains.count, first.donors.count
    indirect = [sparse.csr_array((count, size)) for _ in donations]
    direct, rows = list(indirect), {}
    for side in exposure.sides:
        groups = first.donors if side == "sample" else first.queries
        tokens = [donation.token for donation in donations]
        arguments = (
            tokens,
            exposure.slopes,
            groups.directory,
            exposure.domains,
            exposure.own_noise(side),
        )
        point, domain, weight, counted, slopes = exposure.tables[side].gather(
            partial(_asked, *arguments)
        )
        shares: list[Any] = [
            (d.matches.inner if side == "sample" else d.matches.shares)[0] for d in donations
        ]
        rows[side] = point, domain, counted, slopes, shares
        for a, (slope, share) in enumerate(zip(slopes, shares, strict=True)):
            asked = sparse.csr_array((weight * slope, (domain, point)), (count, groups.count))
            indirect[a] = indirect[a] + asked @ share if indirect[a].nnz else asked @ share
            direct[a] = -asked if side == "sample" else direct[a]

    serves = np.zeros(size, bool)
    for matrix in indirect:
        serves[matrix.indices] = True
    used = np.flatnonzero(serves)
    indirect, direct = ([exposure.combine(m[:, used], -1) for m in ms] for ms in (indirect, direct))
    members = _Members(donations, used, exposure)
    terms = DonorTerms(*np.zeros((2, indirect[0].shape[0])))
    if (clusters := exposure.clusters) is not None:
        terms.totals = sum(members.by_cluster(a, clusters) @ m.T for a, m in enumerate(indirect))
    for a, b in itertools.product(range(len(donations)), repeat=2):
        noise = members.covariance(a, b) / members.units**2
        both = indirect[a].multiply(indirect[b] + 2 * direct[b])
        terms.variance += both @ noise
        for point, domain, counted, slopes, shares in rows.values():
            own = shares[a][:, used].multiply(shares[b][:, used]) @ noise
            twice = np.bincount(domain, counted * slopes[a] * slopes[b] * own[point], count)
            terms.twice += exposure.combine(twice, 1)
        if (model := donations[b].model) is not None:
            (block,) = model.blocks
            scaled = indirect[a] @ sparse.diags_array(noise * members.units)
            terms.cross[block] = terms.cross.get(block, 0.0) + scaled @ members.columns(
                block.columns
            )
    for donation, matrix in zip(donations, indirect, strict=True):
        if (model := donation.model) is not None:
            (block,) = model.blocks
            rates = sparse.diags_array(members.rate(model))
            terms.derivative[block] = -(matrix @ rates @ members.columns(block.columns))
    terms.variance -= terms.twice
    return terms


class _Members:
    """The rows of the donor points that an estimate uses, and the noise in their responses."""

    def __init__(self, donations: list[Donation], used: Integers, exposure: Exposure) -> None:
        factor, self._clustered = exposure.factor, exposure.clusters is not None
        donors = donations[0].matches.neighbours.donors
        # A response that the fit did not read has a table with more columns, which serves all.
        further = [d.table for d in donations if d.table.segments is not donors.segments]
        self._table = table = (further or [donations[0].table])[-1]
        self._groups = groups = donors.on(table)
        place = np.full(groups.count, -1)
        place[used] = np.arange(used.size)
        rows = np.flatnonzero(place[groups.group] >= 0)
        self._used, self._point = used, place[groups.group[rows]]
        self._rows, self._dense = rows, dict[Columns, Floats]()
        weight = groups.rows(table, count_of)[0]
        self.units = donations[0].matches.neighbours.weight[0][used]
        self._count, self._factor = weight[rows], groups.rows(table, factor)[0][rows]
        self._noise = [self._estimated(donation, weight) for donation in donations]

    def _estimated(self, donation: Donation, weight: Floats) -> Floats:
        """e for each row: its residual if there is a regression, else from its nearest others."""
        groups, neighbours = self._groups, donation.matches.neighbours
        y, means = (
            groups.rows(self._table, partial(replicate_values, donation.given))[0],
            donation.means[0],
        )
        if donation.corrected:
            return y[self._rows]
        if self._clustered:
            # Near donors may share a cluster, whose noise would cancel in their differences.
            assert donation.model is not None
            fitted = groups.rows(self._table, partial(replicate_values, donation.model))[0]
            return (y - fitted)[self._rows]
        own, units = y[self._rows], self.units[self._point]
        noise = (own - means[self._used][self._point]) * np.sqrt(units / np.maximum(units - 1, 1))
        alone = np.flatnonzero(self.units < 2)
        if alone.size:
            found = neighbours.nearest_others(self._used[alone])
            share = found.shares(1)[0]
            within = np.zeros(groups.count)
            if (neighbours.weight[0][found.point] > 1).any():
                squares = weight * (y - means[groups.group]) ** 2
                within = np.bincount(groups.group, squares, groups.count) / neighbours.weight[0]
            mean = found.matrix(share) @ means
            spread = share * ((means[found.point] - mean[found.query]) ** 2 + within[found.point])
            spread = np.bincount(found.query, spread, alone.size)
            slot = np.full(self._used.size, -1)
            slot[alone] = np.where(np.diff(found.starts) > 0, np.arange(alone.size), -1)
            at = slot[self._point]
            gap = own - mean[at]
            noise = np.where(at >= 0, np.copysign(np.sqrt((gap**2 + spread[at]) / 2), gap), noise)
        return noise

    def covariance(self, a: int, b: int) -> Floats:
        """Σ (1 − π) e_a e_b over each point's units."""
        products = self._count * self._factor * self._noise[a] * self._noise[b]
        return np.bincount(self._point, products, self._used.size)

    def by_cluster(self, a: int, clusters: Nesting) -> Any:
        """Σ √(1 − π) e over each cluster's units at each point, over all the point's units."""
        cluster = self._groups.rows(self._table, partial(encoded, clusters))[self._rows]
        shares = self._count * np.sqrt(self._factor) * self._noise[a] / self.units[self._point]
        return sparse.csr_array((shares, (cluster, self._point)), (clusters.count, self._used.size))

    def rate(self, model: Curve) -> Floats:
        """The slope of a model's prediction in its linear predictor, at each point."""
        return self._groups.first(self._table, partial(_rate, model))[self._used]

    def columns(self, columns: Columns) -> Floats:
        """The (points, width) model columns."""
        if columns not in self._dense:
            require_memory(
                16 * self._used.size * columns.width, "The donors' variance", "use fewer terms"
            )
            dense = self._groups.at(self._table, partial(_dense, columns), self._used)
            self._dense[columns] = np.ascontiguousarray(dense.T)
        return self._dense[columns]


def _rate(model: Curve, chunk: Chunk) -> Floats:
    return model.at(chunk).slopes[model.blocks[0]][0]


def _dense(columns: Columns, chunk: Chunk, rows: Integers) -> Floats:
    return chunk[columns].rows(rows).to_dense().T
