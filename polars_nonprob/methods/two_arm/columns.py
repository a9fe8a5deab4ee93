"""The columns of the hierarchical model: linear terms, splines and varying intercepts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import linalg, sparse

from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.covariates import Number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import SIDES, Basis, Variable
from polars_nonprob.errors import InputError
from polars_nonprob.kernels.hashing import Interner, hash_rows
from polars_nonprob.kernels.jit import Codes, Floats, Integers
from polars_nonprob.solve.rank import estimable, require_levels
from polars_nonprob.solve.solver import Solver

_MOST_COLUMNS = 1000
# A number with this many distinct values gets a cubic spline with this many inner knots.
_CONTINUOUS, _KNOTS = 20, 5
_BATCH = 1024


class Group(NamedTuple):
    """Coefficients that share a prior scale."""

    kind: Literal["intercept", "linear", "spline", "varying"]
    name: str
    positions: Integers


@dataclass(frozen=True)
class ModelColumns:
    """The columns of several layouts side by side. The first is the intercept."""

    parts: tuple[Columns, ...]
    groups: tuple[Group, ...]

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(part.width for part in self.parts)

    def eta(self, chunk: Chunk, theta: Floats) -> Floats:
        """The (draws, rows) linear predictor, for a few draws."""
        pieces = np.split(theta, np.cumsum([part.width for part in self.parts[:-1]]), axis=1)
        pairs = zip(self.parts, pieces, strict=True)
        return np.sum([chunk[part].times(piece) for part, piece in pairs], axis=0)

    def distinct(self, chunk: Chunk) -> tuple[Codes, Iterator[Floats]]:
        """Each row's place among the chunk's distinct rows, and those rows in dense batches."""
        matrices = [chunk[part] for part in self.parts]
        keys = (column for matrix in matrices for column in (matrix.pattern, *matrix.values))
        place, firsts = Interner().add(hash_rows(keys, chunk.size))

        def dense(rows: Any) -> Floats:
            cut = (replace(x, pattern=x.pattern[rows], values=x.values[:, rows]) for x in matrices)
            return np.hstack([matrix.to_dense() for matrix in cut])

        return place, (dense(firsts[k : k + _BATCH]) for k in range(0, firsts.size, _BATCH))

    def matrix(self, chunk: Chunk) -> sparse.csr_array:
        """The chunk's rows."""
        place, batches = self.distinct(chunk)
        return sparse.vstack([sparse.csr_array(batch) for batch in batches], "csr")[place]

    def for_user(self) -> tuple[list[str], Floats]:
        """The columns' names, and the matrix that puts coefficients on the user's scale."""
        names, blocks = [], []
        for part in self.parts:
            matrix = to_user(part.layout)[:, part.positions]
            shown = np.flatnonzero(matrix.any(axis=1))
            names += [part.layout.names[position] for position in shown]
            blocks.append(matrix[shown])
        return names, linalg.block_diag(*blocks)


def model_columns(
    solver: Solver, terms: Terms, varying: Terms | None, smooth: bool
) -> ModelColumns:
    """Give each term linear columns, and splines where they are asked for or `smooth` adds them."""
    data = solver.data
    plain = {v.source: v for v in terms.variables if v.basis is None and v.role != "factor"}

    def straight(variable: Variable) -> Variable:
        if variable.basis is None:
            return variable
        return plain.get(variable.source) or replace(variable, basis=None)

    products = (tuple(dict.fromkeys(map(straight, product))) for product in terms.products)
    layout = data.layout(Terms.of(products, intercept=True))
    require_levels(layout, "selection model", both_ways=True)
    parts = [estimable(solver, layout, "selection model")]
    width = parts[0].width
    groups = [Group("intercept", "", np.arange(1)), Group("linear", "linear", np.arange(1, width))]
    curved = [product for product in terms.products if any(v.basis for v in product)]
    chosen = {product[0].source for product in curved if len(product) == 1}
    for product in terms.products if smooth else ():
        if len(product) == 1 and product[0].source not in chosen:
            curved += _automatic_spline(solver, product[0])
    if curved:
        layout = data.layout(Terms.of(curved, intercept=False))
        walks: dict[Any, list[int]] = {}
        for position, (slot, levels) in enumerate(layout.columns):
            if splines := [feature for feature in slot.features if feature.spline is not None]:
                others = tuple(part for part in slot.parts if part != splines[-1])
                walks.setdefault((slot.term, splines[-1].spline, others, levels), []).append(
                    position
                )
        for walk in walks.values():
            name = "".join(layout.names[walk[0]].rsplit("[s1]", 1))
            groups.append(Group("spline", name, np.arange(width, width := width + len(walk))))
        parts.append(Columns(layout, [position for walk in walks.values() for position in walk]))
    if varying is not None:
        layout = data.layout(varying, every_level=True)
        for slot in layout.slots:
            groups.append(
                Group("varying", slot.term, np.arange(width, width := width + slot.width))
            )
        parts.append(Columns(layout))
    if width > _MOST_COLUMNS:
        raise InputError(
            f"With its splines and varying intercepts the model has {width:,} columns, and "
            f"two_arm takes {_MOST_COLUMNS:,}. Merge levels, drop terms, or pass smooth=False."
        )
    return ModelColumns(tuple(parts), tuple(group for group in groups if group.positions.size))


def _automatic_spline(solver: Solver, variable: Variable) -> list[tuple[Variable]]:
    """Knots at quantiles of both sources' distinct values serve wherever either has rows."""
    number = solver.data.covariate(variable, solver.data.base)
    if not isinstance(number, Number):
        return []
    found = [solver.tables[side].gather(partial(_distinct_values, number))[0] for side in SIDES]
    values = np.unique(np.concatenate(found))
    if values.size < _CONTINUOUS:
        return []
    knots = np.quantile(values, np.linspace(0, 1, _KNOTS + 2)[1:-1])
    return [(replace(variable, basis=Basis(_KNOTS + 3, 3, tuple(knots.tolist()))),)]


def _distinct_values(number: Number, chunk: Chunk) -> tuple[Floats]:
    values = chunk[number][0]
    return (np.unique(values[np.isfinite(values)]),)
