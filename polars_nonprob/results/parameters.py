"""Rows of `coefficients()` for models whose parameters are not reported as they are solved."""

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
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.options.variance import Resampling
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
    """The user's columns that have coefficients, and the matrix that gives those."""
    matrix = to_user(columns.layout)[:, columns.positions]
    shown = np.flatnonzero(matrix.any(axis=1))
    return [columns.layout.names[position] for position in shown], matrix[shown]


def combinations(
    solved: Solved, blocks: Callable[[Fitter], Sequence[Block]], matrices: Sequence[Floats]
) -> list[tuple[Floats, Floats]]:
    """``matrix @ theta`` for each block, with its variance by the fit's method."""

    def values(fitter: Fitter, tables: Tables | None = None) -> Floats:
        return np.hstack([b.theta @ m.T for b, m in zip(blocks(fitter), matrices, strict=True)])

    estimate, method, base = values(solved.fitter)[0], solved.study.variance, solved.data.base
    variance = np.full_like(estimate, np.nan)
    if isinstance(method, Resampling):
        replicated = solved.replicator.run(values, base, RowKeys([]))
        variance = sum(replicated.variances(replicated.values - estimate).values(), 0 * estimate)
    elif method is not None:
        pairs = zip(blocks(solved.fitter), matrices, strict=True)
        parts = [solved.sandwich(base).of_coefficients(b, m, None) for b, m in pairs]
        variance = np.concatenate([part.sample + part.reference for part in parts])
    cuts = np.cumsum([len(matrix) for matrix in matrices])[:-1]
    return list(zip(np.split(estimate, cuts), np.split(variance, cuts), strict=True))


def infinite(solved: Solved, block: Block, matrix: Floats) -> Mask:
    """The combinations of a block's coefficients that tend to infinity."""
    drifting = solved.fitter.roots[block.equations].drifting[0]
    return np.count_nonzero(matrix[:, drifting[block.equations.spans[block.position]]], axis=1) > 0
