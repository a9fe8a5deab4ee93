"""Combinations of solved coefficients with their variances, as rows of `coefficients()`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.variance import Combinations, Variance
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.models.curves import Curve
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver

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
    method: Variance,
    solution: Solution,
    blocks: Callable[[Solver], Sequence[Block]],
    matrices: Sequence[Floats],
    weights: Sequence[Curve | None] | None = None,
) -> list[tuple[Floats, Floats]]:
    """For each block, the `Combinations` of its coefficients and their variances."""
    wanted = Combinations(blocks, matrices, weights or [None] * len(matrices))
    estimate, variance = (
        wanted.values(solution.solver)[0],
        on_own_thread(partial(method.of_coefficients, solution, wanted)),
    )
    cuts = np.cumsum([len(matrix) for matrix in matrices])[:-1]
    return list(zip(np.split(estimate, cuts), np.split(variance, cuts), strict=True))


def infinite(solution: Solution, block: Block, matrix: Floats) -> Mask:
    """The combinations of a block's coefficients that tend to infinity."""
    if (root := solution.solver.roots.get(block.equations)) is None:
        return np.zeros(len(matrix), bool)
    drifting = root.drifting[0, block.equations.spans[block.position]]
    return np.count_nonzero(matrix[:, block.columns.positions[drifting]], axis=1) > 0
