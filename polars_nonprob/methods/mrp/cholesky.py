"""Sparse symmetric matrices of one pattern, and their Cholesky factors.

Besides solutions, a multilevel model needs the inverse's entries within the pattern, and quadratic
forms in sparse vectors. SciPy gives the order that limits the fill, and LAPACK the dense tail.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from polars_nonprob.caching import cached_property
from polars_nonprob.data.store import require_memory
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.methods.mrp import sparse_kernels as kernels

# A factor with no more levels than this goes last without a search for a better order.
_FEW_LEVELS = 200


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries that a matrix and its factor may have, laid out as in `sparse_kernels`.

    Attributes
    ----------
    place
        Each coefficient's position in the order of elimination.
    fixed
        The number of fixed effects. They are the first coefficients, and are eliminated last.
    """

    place: Integers
    pointers: Integers
    rows: Integers
    fixed: int

    @classmethod
    def dense(cls, size: int) -> Pattern:
        """The pattern of fixed effects alone."""
        return cls(np.arange(size), np.zeros(1, np.int64), np.zeros(0, np.int64), size)

    @classmethod
    def of(cls, links: Any, groups: Sequence[Integers], fixed: int) -> Pattern:
        """From a matrix with every entry, and each grouping's (levels, width) coefficients."""
        largest, *rest = sorted(groups, key=lambda group: -len(group))
        many = [group for group in rest if len(group) > _FEW_LEVELS]
        middle = [_least_fill(links, largest, many)] if many else []
        last = [group.ravel() for group in rest[len(many) :]]
        order = np.concatenate([largest.ravel(), *middle, *last, np.arange(fixed)])
        ordered = sparse.csr_array(links)[order][:, order]
        ordered.sort_indices()
        starts, given = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64)
        pointers, rows = kernels.fill(starts, given, largest.size, order.size - fixed)
        found = cls(np.argsort(order), pointers, rows, fixed)
        require_memory(64 * found.entries, "The multilevel model", "merge levels of varying=")
        return found

    @property
    def head(self) -> int:
        """The number of sparse columns."""
        return self.pointers.size - 1

    @property
    def entries(self) -> int:
        """The length of a matrix's flat array."""
        return self.rows.size + (self.place.size - self.head) ** 2

    @cached_property
    def order(self) -> Integers:
        """The coefficient at each position."""
        return np.argsort(self.place)

    @cached_property
    def diagonal(self) -> Integers:
        """Where each coefficient's diagonal entry lies."""
        return self.locate(np.arange(self.place.size), np.arange(self.place.size))

    def locate(self, a: Integers, b: Integers) -> Integers:
        """Where the entries of some pairs of coefficients lie."""
        a, b = np.broadcast_arrays(self.place[a], self.place[b])
        out = np.empty(a.size, np.int64)
        kernels.locate(self.pointers, self.rows, self.place.size, a.flatten(), b.flatten(), out)
        return out.reshape(a.shape)

    def tail(self, values: Floats) -> Floats:
        """The dense part of a matrix, as a view whose lower triangle counts."""
        return values[self.rows.size :].reshape(self.place.size - self.head, -1).T

    def scaled(self, values: Floats, scale: Floats) -> Floats:
        """The matrix with its rows and columns multiplied by `scale`."""
        scale, head = scale[self.order], self.head
        own = scale[self.rows] * np.repeat(scale[:head], np.diff(self.pointers))
        return values * np.append(own, np.outer(scale[head:], scale[head:]))

    def times(self, values: Floats, x: Floats) -> Floats:
        """The matrix times (coefficients, k) columns."""
        x, head = x[self.order], self.head
        lower = sparse.csc_array(
            (values[: self.rows.size], self.rows, self.pointers), (len(x), head)
        )
        found = lower @ x[:head]
        found[:head] += lower.T @ x - values[self.pointers[:-1], None] * x[:head]
        found[head:] += _symmetric(self.tail(values)) @ x[head:]
        return found[self.place]

    def factor(self, values: Floats, diagonal: Floats) -> Cholesky | None:
        """The factor of a matrix plus a diagonal, unless that is not positive definite."""
        values = values.copy()
        values[self.diagonal] += diagonal
        if not kernels.eliminate(self.pointers, self.rows, self.place.size, values):
            return None
        lower, failed = lapack.dpotrf(self.tail(values), lower=True)
        if failed or not np.isfinite(lower.diagonal()).all():
            return None
        return Cholesky(self, values[: self.rows.size], lower)


def _symmetric(lower: Floats) -> Floats:
    return np.tril(lower) + np.tril(lower, -1).T


def _least_fill(links: Any, largest: Integers, groups: Sequence[Integers]) -> Integers:
    """The groups' coefficients, in the order of minimum degree once the largest is eliminated."""
    from scipy.sparse.linalg import spilu

    firsts = np.concatenate([group[:, 0] for group in groups])
    own = sparse.csr_array(links)[firsts]
    through = own[:, largest[:, 0]]
    graph = sparse.csc_matrix(own[:, firsts] + through @ through.T)
    graph.data[:] = 1.0
    graph = sparse.csc_matrix(graph + firsts.size * sparse.identity(firsts.size))
    # An incomplete factor that drops every entry costs nothing but the ordering.
    rank = spilu(graph, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).perm_c
    widths = np.concatenate([np.full(len(group), group.shape[1]) for group in groups])
    coefficients = np.concatenate([group.ravel() for group in groups])
    return coefficients[np.argsort(np.repeat(rank, widths), kind="stable")]


@dataclass(frozen=True, eq=False)
class Cholesky:
    """The lower factor L of a matrix A. With `given`, A is its block of the varying effects."""

    pattern: Pattern
    head: Floats
    tail: Floats

    def _width(self, given: bool) -> int:
        return len(self.tail) - given * self.pattern.fixed

    def _back(self, x: Floats, width: int) -> Floats:
        """Solve Lᵀ θ = x in the head and `width` columns of the tail. The rest of x is known."""
        pattern, start = self.pattern, self.pattern.head
        if width:
            own = x[start : start + width] - self.tail[width:, :width].T @ x[start + width :]
            x[start : start + width] = lapack.dtrtrs(self.tail[:width, :width], own, 1, 1)[0]
        kernels.substitute(pattern.pointers, pattern.rows, self.head, x, True)
        return x[pattern.place]

    def solve(self, right: Floats, given: bool = False) -> Floats:
        """A⁻¹ times a vector, or times (coefficients, k) columns."""
        pattern, width = self.pattern, self._width(given)
        x = np.ascontiguousarray(right.reshape(len(right), -1)[pattern.order])
        kernels.substitute(pattern.pointers, pattern.rows, self.head, x, False)
        x[pattern.head :] = lapack.dtrtrs(self.tail, x[pattern.head :], 1)[0]
        x[pattern.head + width :] = 0.0
        return self._back(x, width).reshape(right.shape)

    def following(self, change: Floats) -> Floats:
        """How all coefficients move at a mode when the fixed effects are changed."""
        x = np.zeros((self.pattern.place.size, 1))
        x[len(x) - change.size :, 0] = change
        return self._back(x, self._width(True))[:, 0]

    def scatter(self, normal: Floats) -> Floats:
        """Columns with the covariance A⁻¹, from standard normal ones."""
        return self._back(np.ascontiguousarray(normal[self.pattern.order]), len(self.tail))

    def log_determinant(self, given: bool) -> float:
        """log |A|."""
        own = self.head[self.pattern.pointers[:-1]], self.tail.diagonal()[: self._width(given)]
        return 2 * sum(float(np.log(part).sum()) for part in own)

    @property
    def fixed_information(self) -> Floats:
        """What is left of the fixed effects' block once the others are eliminated."""
        lower = self.tail[self._width(True) :, self._width(True) :]
        return lower @ lower.T

    def inverse(self, given: bool) -> Floats:
        """The entries of A⁻¹ within the pattern."""
        pattern, width, found = self.pattern, self._width(given), np.zeros(self.pattern.entries)
        if width:
            pattern.tail(found)[:width, :width] = lapack.dpotri(self.tail[:width, :width], 1)[0]
        kernels.invert(pattern.pointers, pattern.rows, pattern.place.size, self.head, found)
        return found

    @cached_property
    def _tail_inverse(self) -> Floats:
        return np.ascontiguousarray(_symmetric(lapack.dpotri(self.tail, 1)[0]))

    def forms(self, vectors: Any) -> Floats:
        """dᵀ A⁻¹ d for each row d of a CSR array."""
        pattern, out = self.pattern, np.empty(vectors.shape[0])
        own = vectors.indptr.astype(np.int64), pattern.place[vectors.indices], vectors.data
        kernels.forms(pattern.pointers, pattern.rows, self.head, self._tail_inverse, *own, out)
        return out
