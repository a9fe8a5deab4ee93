"""The frame of coefficients, on the user's scale."""

from __future__ import annotations

import numpy as np
import polars as pl

from polars_nonprob.data.variables import Frame
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.results import parameters
from polars_nonprob.results.study import Solved, Study


def coefficients(study: Study) -> Frame:
    """One row for each column that a model kept."""
    return study.frame(parameters.SCHEMA, _build)


def _build(solved: Solved) -> pl.DataFrame:
    def blocks(fitter: Fitter) -> list[Block]:
        return [entry.block for entry in solved.estimator.coefficients(fitter, solved.responses)]

    if not (entries := solved.estimator.coefficients(solved.fitter, solved.responses)):
        return parameters.frame([])
    terms, matrices = zip(*(parameters.conversion(e.block.columns) for e in entries), strict=True)
    weights = [_sampling_weight(solved, entry.target) for entry in entries]
    found, rows = parameters.combinations(solved, blocks, matrices, weights), []
    for k, (model, target, block) in enumerate(entries):
        estimate, variance = found[k]
        variance = np.where(parameters.infinite(solved, block, matrices[k]), np.nan, variance)
        rows.append(parameters.Parameters(model, target, terms[k], estimate, variance))
    return parameters.frame(rows)


def _sampling_weight(solved: Solved, target: str | None) -> Curve | None:
    response = next((y for y in solved.responses if y.name == target), solved.first)
    return solved.estimator.sampling_weight(solved.fitter, response)
