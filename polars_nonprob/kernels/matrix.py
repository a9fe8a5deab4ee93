"""A design matrix that never holds its dummy columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polars_nonprob.kernels import products
from polars_nonprob.kernels.hashing import Interner, hash_rows
from polars_nonprob.kernels.jit import Codes, Floats, Integers

# From this many dense columns on, BLAS is the faster Gram product.
_WIDE = 24


@dataclass(frozen=True)
class Matrix:
    """An n × `width` matrix.

    Rows with the same factor levels share a *pattern*. A *slot* is a set of columns of which
    each pattern uses at most one, such as the dummies of a factor.

    Attributes
    ----------
    pattern : (n,)
        Each row's pattern.
    index : (patterns, slots)
        The column that a pattern uses in a slot. `width` means none, as for a baseline level.
    feature : (slots,)
        What the slot puts there: 0 for the constant 1, otherwise ``values[feature - 1]``.
    values : (features + dense, n)
        The numbers that slots use, followed by the dense columns.
    dense : (dense,)
        The positions of the dense columns.
    """

    width: int
    pattern: Codes
    index: Codes
    feature: Codes
    values: Floats
    dense: Codes

    @classmethod
    def from_columns(cls, columns: Floats) -> Matrix:
        """The dense matrix with the given (width, n) columns."""
        width, size = columns.shape
        none = np.empty((1, 0), np.uint32)
        positions = np.arange(width, dtype=np.uint32)
        values = np.ascontiguousarray(columns)
        return cls(width, np.zeros(size, np.uint32), none, none[0], values, positions)

    @property
    def _arrays(self) -> tuple[Codes, Codes, Codes, Floats, Codes]:
        return self.pattern, self.index, self.feature, self.values, self.dense

    @property
    def _varying(self) -> int:
        return len(self.values) - self.dense.size

    def times(self, theta: Floats) -> Floats:
        """X θ for each row of `theta`: (R, width) gives (R, n)."""
        padded = np.zeros((len(theta), self.width + 1))
        padded[:, :-1] = theta
        out = np.empty((len(theta), self.pattern.size))
        products.times(*self._arrays, padded, out)
        return out

    def gradient(self, weight: Floats, score: Floats) -> Floats:
        """Xᵀ (weight × score): (R or 1, n) twice gives (R, width)."""
        out = np.zeros((max(len(weight), len(score)), self.width + 1))
        products.gradient(*self._arrays, weight, score, out)
        return out[:, :-1]

    def grouped_gradient(self, score: Floats, group: Codes | None, groups: int) -> Floats:
        """Xᵀ score within each group: (1, n) gives (groups, width)."""
        if group is None:
            return self.gradient(score, np.ones_like(score))
        out = np.zeros((groups, self.width + 1))
        products.grouped_gradient(*self._arrays, score[0], group, out)
        return out[:, :-1]

    def gram(self, weight: Floats, curvature: Floats) -> Floats:
        """Xᵀ diag(weight × curvature) X: (R or 1, n) twice gives (R, width, width)."""
        out = np.zeros((max(len(weight), len(curvature)), self.width + 1, self.width + 1))
        narrow = self.dense.size < _WIDE
        products.gram(*self._arrays, weight, curvature, narrow, out)
        if not narrow:
            block, where = self.values[self._varying :], np.ix_(self.dense, self.dense)
            for total, scale in zip(out, weight * curvature, strict=True):
                total[where] = _dense_gram(block, scale)
        return out[:, :-1, :-1]

    def cross(self, other: Matrix, weight: Floats, curvature: Floats) -> Floats:
        """Xᵀ diag(weight × curvature) Z for another matrix Z of the same rows."""
        if other is self:
            return self.gram(weight, curvature)
        return self._beside(other).gram(weight, curvature)[:, : self.width, self.width :]

    def take(self, kept: Integers) -> Matrix:
        """The matrix of the columns `kept`, in that order."""
        moved = np.full(self.width + 1, kept.size, np.uint32)
        moved[kept] = np.arange(kept.size)
        dense = moved[self.dense]
        stays = dense < kept.size
        rows = np.concatenate([np.ones(self._varying, bool), stays])
        values = self.values if stays.all() else self.values[rows]
        return Matrix(
            kept.size, self.pattern, moved[self.index], self.feature, values, dense[stays]
        )

    def rows(self, chosen: Integers) -> Matrix:
        """The matrix of some rows."""
        return replace(self, pattern=self.pattern[chosen], values=self.values.take(chosen, axis=1))

    def squared(self) -> Matrix:
        """The matrix of squared entries."""
        return replace(self, values=self.values**2)

    def to_dense(self) -> Floats:
        """The (n, width) array, for methods that work on whole rows."""
        size = self.pattern.size
        out = np.zeros((size, self.width + 1))
        for slot, feature in enumerate(self.feature):
            value = self.values[feature - 1] if feature else 1.0
            out[np.arange(size), self.index[self.pattern, slot]] = value
        out[:, self.dense] = self.values[self._varying :].T
        return np.ascontiguousarray(out[:, :-1])

    def _beside(self, other: Matrix) -> Matrix:
        width, mine, theirs = self.width + other.width, self._varying, other._varying
        keys = hash_rows([self.pattern, other.pattern], self.pattern.size)
        pattern, firsts = Interner().add(keys)
        left = np.where(self.index == self.width, width, self.index)[self.pattern[firsts]]
        right = other.index[other.pattern[firsts]] + self.width
        blocks = self.values[:mine], other.values[:theirs]
        return Matrix(
            width,
            pattern,
            np.ascontiguousarray(np.hstack([left, right]), np.uint32),
            np.concatenate([self.feature, np.where(other.feature, other.feature + mine, 0)]),
            np.vstack([*blocks, self.values[mine:], other.values[theirs:]]),
            np.concatenate([self.dense, other.dense + self.width]),
        )


def _dense_gram(block: Floats, scale: Floats) -> Floats:
    """Weights of one sign allow the symmetric product, which takes half the work."""
    for sign in (1.0, -1.0):
        if (sign * scale >= 0).all():
            scaled = block * np.sqrt(sign * scale)
            return sign * (scaled @ scaled.T)
    return (block * scale) @ block.T
