"""Combinations of solved coefficients with their variances, as rows of `coefficients()`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Tables
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.options.variance import MiniBootstrap, Resampling
from polars_nonprob.results.study import Solved

SCHEMA = {
    **dict.fromkeys(("model", "target", "term"), pl.String),
    **dict.fromkeys(("estimate", "se"), pl.Float64),
}


class Parameters(NamedTuple):
    """Some rows. A variance of NaN is unknown."""

    model: str
    target: str | None
    terms: Sequence[str]
    estimate: Floats
    variance: Floats


def frame(found: Sequence[Parameters]) -> pl.DataFrame:
    """The rows as a frame."""
    rows = [
        (entry.model, entry.target, *row)
        for entry in found
        for row in zip(entry.terms, entry.estimate, np.sqrt(entry.variance), strict=True)
    ]
    return pl.DataFrame(rows, schema=SCHEMA, orient="row")


def conversion(columns: Columns) -> tuple[list[str], Floats]:
    """The user's columns that have coefficients, and their matrix on the layout's."""
    matrix = to_user(columns.layout)
    shown = np.flatnonzero(matrix[:, columns.positions].any(axis=1))
    return [columns.layout.names[position] for position in shown], matrix[shown]


def combinations(
    solved: Solved,
    blocks: Callable[[Fitter], Sequence[Block]],
    matrices: Sequence[Floats],
    weights: Sequence[Curve | None] | None = None,
) -> list[tuple[Floats, Floats]]:
    """The combinations of each block's coefficients, with their variance by the fit's method.

    A matrix has a column for each of its block's layout, because a replicate that repeats a
    variable selection keeps others. `weights` give each block's factor 1 − π.
    """

    def values(fitter: Fitter, tables: Tables | None = None) -> Floats:
        pairs = zip(blocks(fitter), matrices, strict=True)
        return np.hstack([block.theta @ _kept(block, matrix).T for block, matrix in pairs])

    estimate, method, base = values(solved.fitter)[0], solved.study.variance, solved.data.base
    variance = np.full_like(estimate, np.nan)
    if is_resampled(solved):
        replicated = solved.replicator.run(values, base, RowKeys([]))
        variance = sum(replicated.variances(replicated.values - estimate).values(), 0 * estimate)
    elif method is not None:
        each = zip(blocks(solved.fitter), matrices, weights or [None] * len(matrices), strict=True)
        parts = [solved.sandwich(base).of_coefficients(b, _kept(b, m), w) for b, m, w in each]
        variance = np.concatenate([part.sample + part.reference for part in parts])
    cuts = np.cumsum([len(matrix) for matrix in matrices])[:-1]
    return list(zip(np.split(estimate, cuts), np.split(variance, cuts), strict=True))


def is_resampled(solved: Solved) -> bool:
    """Whether replicates give the coefficients' variance. A mini-bootstrap's lack the survey."""
    method = solved.study.variance
    return isinstance(method, Resampling) and not isinstance(method, MiniBootstrap)


def _kept(block: Block, matrix: Floats) -> Floats:
    return matrix[:, block.columns.positions]


def infinite(solved: Solved, block: Block, matrix: Floats) -> Mask:
    """The combinations of a block's coefficients that tend to infinity."""
    if (root := solved.fitter.roots.get(block.equations)) is None:
        return np.zeros(len(matrix), bool)
    drifting = root.drifting[0, block.equations.spans[block.position]]
    return np.count_nonzero(_kept(block, matrix)[:, drifting], axis=1) > 0
