"""The frame of coefficients, on the user's scale."""

from __future__ import annotations

import numpy as np
import polars as pl

from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.table import Tables
from polars_nonprob.data.variables import Frame
from polars_nonprob.estimators.base import Coefficients
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.options.variance import MiniBootstrap, Resampling
from polars_nonprob.results.study import Solved, Study

_SCHEMA = {
    "model": pl.String,
    "target": pl.String,
    "term": pl.String,
    "estimate": pl.Float64,
    "se": pl.Float64,
}


def coefficients(study: Study) -> Frame:
    """One row for each column that a model kept."""
    return study.frame(_SCHEMA, _build)


def _build(solved: Solved) -> pl.DataFrame:
    found = solved.estimator.coefficients(solved.fitter, solved.responses)
    if not found:
        return pl.DataFrame(schema=_SCHEMA)
    conversions = [_conversion(entry.block) for entry in found]
    labels = [
        (entry.model, entry.target, term)
        for entry, (terms, _) in zip(found, conversions, strict=True)
        for term in terms
    ]

    def values(fitter: Fitter, tables: Tables | None = None) -> Floats:
        entries = solved.estimator.coefficients(fitter, solved.responses)
        # A replicate that repeats a variable selection has columns of its own.
        return np.hstack(
            [
                entry.block.theta @ shown[:, entry.block.columns.positions].T
                for entry, (_, shown) in zip(entries, conversions, strict=True)
            ]
        )

    estimate, method = values(solved.fitter)[0], solved.study.variance
    variance = np.full_like(estimate, np.nan)
    if isinstance(method, Resampling) and not isinstance(method, MiniBootstrap):
        replicated = solved.replicator.run(values, solved.data.base, RowKeys([]))
        variance = sum(replicated.variances(replicated.values - estimate).values(), 0 * estimate)
    elif method is not None:
        pairs = zip(found, conversions, strict=True)
        variance = np.concatenate([_analytic(solved, e, matrix) for e, (_, matrix) in pairs])
    pairs = zip(found, conversions, strict=True)
    infinite = np.concatenate([_drifting(solved, e.block, matrix) for e, (_, matrix) in pairs])
    frame = pl.DataFrame(labels, schema=list(_SCHEMA.items())[:3], orient="row")
    return frame.with_columns(estimate=estimate, se=np.where(infinite, np.nan, np.sqrt(variance)))


def _conversion(block: Block) -> tuple[list[str], Floats]:
    """The user's columns that a block has coefficients for, and the matrix that gives those."""
    layout = block.columns.layout
    matrix = to_user(layout)
    shown = np.flatnonzero(matrix[:, block.columns.positions].any(axis=1))
    return [layout.names[position] for position in shown], matrix[shown]


def _analytic(solved: Solved, entry: Coefficients, matrix: Floats) -> Floats:
    response = next((y for y in solved.responses if y.name == entry.target), solved.first)
    weight = solved.estimator.sampling_weight(solved.fitter, response)
    variance = solved.sandwich(solved.data.base).of_coefficients(
        entry.block, matrix[:, entry.block.columns.positions], weight
    )
    return variance.sample + variance.reference


def _drifting(solved: Solved, block: Block, matrix: Floats) -> Floats:
    """Coefficients that tend to infinity have no standard error."""
    if (root := solved.fitter.roots.get(block.equations)) is None:
        return np.zeros(len(matrix), bool)
    drifting = root.drifting[0, block.equations.spans[block.position]]
    return np.count_nonzero(matrix[:, block.columns.positions[drifting]], axis=1) > 0
