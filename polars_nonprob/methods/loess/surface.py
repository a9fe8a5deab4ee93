"""Local polynomial regression.

The fit at a point q is φ(q)ᵀ M⁻¹ Σ K w φ y, with M = Σ K w φ φᵀ, where φ is the polynomial basis
and K the tricube kernel around q. The sums run over *bins*, each with its own Σ w φ φᵀ and
Σ w φ y. On the direct surface a bin is a distinct point. On the approximate one it is a box, in
which K is taken at the centre but φ stays exact, so polynomials are still fitted without error.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.features import Feature
from polars_nonprob.data.groups import Directory, Groups
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.quantiles import table_quantiles
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk, Encoder, Table
from polars_nonprob.errors import InputError
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.kernels.sums import weighted_sums
from polars_nonprob.methods.loess.kernels import squared_distances, tricube
from polars_nonprob.models.curves import Curve, Response, Smoother, Values
from polars_nonprob.solve.solver import Solver

#: Bins along each axis of the approximate surface, by the number of axes.
_BINS = {1: 512, 2: 40, 3: 12, 4: 7}


def _feature(feature: Feature, chunk: Chunk) -> Floats:
    return feature.values(chunk, True)


class Grid:
    """The axes, scaled as R does by their 10% trimmed standard deviations, and the bins."""

    def __init__(
        self, table: Table, features: Sequence[Feature], degree: int, direct: bool
    ) -> None:
        self.features, self.degree = tuple(features), degree
        self.size = round(table.sum(_size), 6)
        self.edges: list[Floats] = []
        count = 1 if direct else _BINS[len(features)]
        scales = [self._axis(table, feature, count) for feature in features]
        self.scales = np.array(scales)[:, None]
        self.directory: Directory | None = None
        self.terms = sum(1 for _ in self._powers())
        if direct:
            groups = Groups.of(table, RowKeys([feature.number for feature in features]))
            size = 8 * groups.count * self.terms**2 * 4
            require_memory(size, "The direct loess surface", "use pn.Loess(surface='approximate')")
            self.directory, self.centres = groups.directory, groups.first(table, self.coordinates)
        else:
            middles = [(e[1:] + e[:-1]) / 2 / s for e, s in zip(self.edges, scales, strict=True)]
            self.centres = np.array(np.meshgrid(*middles, indexing="ij")).reshape(len(scales), -1)
            totals = table.sum(partial(_bin_centres, self))
            self.centres = np.where(
                totals[0] > 0, totals[1:] / np.maximum(totals[0], 1e-300), self.centres
            )
        self.centres = np.ascontiguousarray(self.centres)

    def _axis(self, table: Table, feature: Feature, count: int) -> float:
        moments, read = feature.number.moments["sample"], partial(_feature, feature)
        low, high = (
            (x - feature.centre) * (1 / feature.scale) for x in (moments.low, moments.high)
        )
        cut = min(np.ceil(0.1 * self.size), self.size / 2 - 1)
        shares = np.concatenate(
            [[cut / self.size, 1 - cut / self.size], np.arange(1, count) / count]
        )
        found = table_quantiles(table, read, shares, low, high)
        # Halfway between bins of equal weight, which are wide in the tails, and of equal width.
        points = np.concatenate([[low], found[2:], [high]])
        even = np.linspace(0, 1, count + 1)
        blend = (even + (points - low) / (high - low)) / 2
        self.edges.append(np.unique(np.interp(even, blend, points)))
        inner, below, above = table.sum(partial(_trimmed, read, found[0], found[1]))
        # Rows at the two cuts are inside as far as the trimming does not reach them.
        for value, outside in ((found[0], below), (found[1], above)):
            inner = inner - (cut - outside) * value ** np.arange(3)
        variance = (inner[2] - inner[1] ** 2 / inner[0]) / (inner[0] - 1)
        return float(np.sqrt(variance)) if variance > 1e-12 else 1.0

    @property
    def count(self) -> int:
        """The number of bins."""
        return self.centres.shape[1]

    def coordinates(self, chunk: Chunk) -> Floats:
        """The (axes, rows) scaled covariates."""
        return (
            np.nan_to_num(
                [_feature(feature, chunk) for feature in self.features], posinf=0, neginf=0
            )
            / self.scales
        )

    def _powers(self) -> Iterator[tuple[int, ...]]:
        axes = range(len(self.features))
        for degree in range(self.degree + 1):
            yield from itertools.combinations_with_replacement(axes, degree)

    def basis(self, chunk: Chunk) -> Floats:
        """φ, as (terms, rows)."""

        def compute() -> Floats:
            x = self.coordinates(chunk)
            return np.array([x[list(axes)].prod(axis=0) for axes in self._powers()])

        return chunk.memo((id(self), "basis"), compute)

    def bins(self, chunk: Chunk) -> Any:
        """Each row's bin. On the direct surface, only the sample's rows have one."""
        if self.directory is not None:
            return self.directory(chunk).astype(np.uint32)
        places = [
            np.searchsorted(edges[1:-1], _feature(feature, chunk))
            for edges, feature in zip(self.edges, self.features, strict=True)
        ]
        return np.ravel_multi_index(places, [e.size - 1 for e in self.edges]).astype(np.uint32)

    def firsts(self, weight: Floats, chunk: Chunk) -> Floats:
        """Σ weight φ in each bin, as (replicates, bins, terms)."""
        bins = chunk.memo((id(self), "bins"), lambda: self.bins(chunk))
        return np.stack(
            [weighted_sums(weight, row[None], bins, self.count) for row in self.basis(chunk)], 2
        )

    def seconds(self, weight: Floats, chunk: Chunk) -> Floats:
        """Σ weight φ φᵀ in each bin, as (replicates, bins, terms²)."""
        return np.concatenate([self.firsts(weight * row, chunk) for row in self.basis(chunk)], 2)


def _size(chunk: Chunk) -> float:
    return float(chunk.count.sum())


def _trimmed(read: Any, low: float, high: float, chunk: Chunk) -> tuple[Floats, float, float]:
    x, w = read(chunk), chunk.count[0]
    inside = w * ((x >= low) & (x <= high))
    powers = np.array([inside.sum(), (inside * x).sum(), (inside * x * x).sum()])
    return powers, float(w[x < low].sum()), float(w[x > high].sum())


def _bin_centres(grid: Grid, chunk: Chunk) -> Floats:
    values = np.vstack([np.ones(chunk.size), grid.coordinates(chunk)])
    return weighted_sums(chunk.count, values, grid.bins(chunk), grid.count)


def _seconds(grid: Grid, chunk: Chunk) -> Floats:
    return grid.seconds(chunk.weight, chunk)


def _firsts(grid: Grid, response: Response, chunk: Chunk) -> Floats:
    return grid.firsts(chunk.weight * chunk[response], chunk)


class Local(NamedTuple):
    """Local fits for some rows: each row's anchor, the (anchors, bins) kernel, and M⁻¹ φ by row."""

    rows: slice
    anchor: Integers
    kernel: Floats
    solved: Floats


class Surface(Encoder[tuple[Floats, Floats]]):
    """The local fits under one set of weights. It encodes each row's bandwidth and M⁻¹ φ."""

    def __init__(self, grid: Grid, seconds: Floats, span: float, kept: bool) -> None:
        super().__init__()
        self.grid, self.seconds, self.span, self.kept = grid, seconds, span, kept
        self._fits = None if grid.directory else self._fit(np.ascontiguousarray(grid.centres.T))

    def _squares(self, anchors: Floats) -> Floats:
        squares = np.zeros((len(anchors), self.grid.count))
        squared_distances(np.ascontiguousarray(anchors), self.grid.centres, squares)
        return squares

    def _fit(self, anchors: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The squared bandwidths, the kernel, M and its pseudo-inverse."""
        kernel, weight, terms = self._squares(anchors), self.seconds[:, 0], self.grid.terms
        reach = (
            min(1.0, np.floor(self.grid.size * self.span + 1e-5) / self.grid.size) * weight.sum()
        )
        if (weight == 1).all():
            limits = np.partition(kernel, max(round(reach) - 1, 0), axis=1)[
                :, max(round(reach) - 1, 0)
            ]
        else:
            order = np.argsort(kernel, axis=1)
            last = (weight[order].cumsum(axis=1) < reach * (1 - 1e-12)).sum(axis=1)
            rows = np.arange(len(anchors))
            limits = kernel[rows, order[rows, np.minimum(last, weight.size - 1)]]
        limits = np.maximum(limits * max(1.0, self.span), 1e-300)
        tricube(kernel, limits)
        moments = (kernel @ self.seconds).reshape(-1, terms, terms)
        return limits, kernel, moments, _inverse(moments)

    def _parts(self, size: int) -> list[slice]:
        step = size if self._fits else max(1, (1 << 20) // self.grid.count)
        return [slice(start, start + step) for start in range(0, size, step)]

    def encode(self, chunk: Chunk) -> tuple[Floats, Floats]:
        basis, at = self.grid.basis(chunk).T, self.grid.coordinates(chunk).T
        limits, solved = np.empty(chunk.size), np.empty_like(basis)
        for rows in self._parts(chunk.size):
            bandwidths, _, moments, inverse = self._fits or self._fit(at[rows])
            anchor = self.grid.bins(chunk) if self._fits else slice(None)
            limits[rows] = bandwidths[anchor]
            solved[rows] = (inverse[anchor] @ basis[rows, :, None])[..., 0]
            again = (moments[anchor] @ solved[rows, :, None])[..., 0]
            size = np.abs(basis[rows]).max(axis=1)
            solved[rows][np.abs(again - basis[rows]).max(axis=1) > 1e-4 * size] = np.nan
        return limits, solved

    def fits(self, chunk: Chunk) -> Iterator[Local]:
        """The local fits of a chunk's rows, a block at a time."""
        limits, solved = chunk[self]
        for rows in self._parts(chunk.size):
            if self._fits:
                yield Local(rows, self.grid.bins(chunk), self._fits[1], solved)
            else:
                kernel = self._squares(self.grid.coordinates(chunk).T[rows])
                tricube(kernel, limits[rows])
                yield Local(rows, np.arange(len(kernel)), kernel, solved[rows])


def _inverse(moments: Floats) -> Floats:
    """The inverse, or the pseudo-inverse where few distinct values leave M singular."""
    scale = np.sqrt(np.einsum("aii->ai", moments))
    scale[scale == 0] = 1
    outer = scale[:, :, None] * scale[:, None, :]
    scaled = moments / outer
    inverse = np.linalg.inv(scaled + 1e-15 * np.eye(moments.shape[1]))
    if (poor := ~(np.abs(inverse).max(axis=(1, 2)) < 1e10)).any():
        inverse[poor] = np.linalg.pinv(scaled[poor], 1e-12, hermitian=True)
    return inverse / outer


def surfaces(solver: Solver, grid: Grid, span: float) -> list[Surface]:
    """The surface of each replicate."""
    seconds = solver.tables.sample.sum(partial(_seconds, grid))
    return [Surface(grid, moments, span, solver.full is solver) for moments in seconds]


class Smoothed(Curve, Smoother):
    """A response's loess fit."""

    def __init__(self, solver: Solver, fitted: list[Surface], response: Response) -> None:
        self.surfaces, self.response, self._token = fitted, response, self.token
        self.firsts = solver.tables.sample.sum(partial(_firsts, fitted[0].grid, response))

    @property
    def smoothers(self) -> tuple[Smoother, ...]:
        return (self,)

    def compute(self, chunk: Chunk) -> Values:
        value = np.empty((len(self.surfaces), chunk.size))
        for row, surface, firsts in zip(value, self.surfaces, self.firsts, strict=True):
            for rows, anchor, kernel, solved in surface.fits(chunk):
                row[rows] = ((kernel @ firsts)[anchor] * solved).sum(axis=1)
        return Values(value, {self._token: np.ones((1, chunk.size))})

    def recipe(self) -> Recipe:
        raise recipes.unsaved("pn.Loess", "the sample's rows", "Use pn.spline() terms instead")


def require_fitted(table: Table, surface: Surface) -> None:
    """Fail if some row's neighbourhood cannot support the polynomial."""
    if count := table.sum(partial(_unfitted, surface)):
        raise InputError(
            f"Loess cannot predict {count:,} distinct rows of the {table.side}: too few distinct "
            f"values lie within span={surface.span:g} of them. Raise the span, or lower the degree."
        )


def _unfitted(surface: Surface, chunk: Chunk) -> int:
    return int(np.isnan(chunk[surface][1][:, 0]).sum())
