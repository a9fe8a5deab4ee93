"""The frame of penalised paths."""

from __future__ import annotations

import numpy as np
import polars as pl

from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import OptionError
from polars_nonprob.inference.solution import Solution
from polars_nonprob.models.penalised.choice import (
    Penalised,
    Traced,
)
from polars_nonprob.models.protocols import offering
from polars_nonprob.results.analysis import Analysis

_LABELS = {"model": pl.String, "target": pl.String, "strength": pl.Float64}
_LOSSES = {"loss": pl.Float64, "se": pl.Float64, "terms": pl.Int64, "chosen": pl.Boolean}
_COEFFICIENTS = {"term": pl.String, "estimate": pl.Float64, "chosen": pl.Boolean}


def path(analysis: Analysis, coefficients: bool) -> Frame:
    """One row for each model and strength, or for each coefficient at it that is not 0."""
    if not (models := offering(analysis.estimator, Penalised)):
        raise OptionError(
            "path() needs a fit of ipw, mass_impute or doubly_robust with a penalty=."
        )

    def build(solution: Solution) -> pl.DataFrame:
        found = {
            t[:2]: t for model in models for t in model.paths(solution.solver, solution.responses)
        }
        frames = [_rows(traced, coefficients) for traced in found.values()]
        return pl.concat(frames) if frames else pl.DataFrame(schema=schema)

    schema = {**_LABELS, **(_COEFFICIENTS if coefficients else _LOSSES)}
    return analysis.frame(schema, build)


def _rows(traced: Traced, coefficients: bool) -> pl.DataFrame:
    found, step = traced.path, np.arange(traced.path.strengths.size)
    columns = {
        "loss": found.loss,
        "se": found.se,
        "terms": (found.theta[:, ~found.free] != 0).sum(axis=1),
    }
    if coefficients:
        layout = found.columns.layout
        values = found.theta @ to_user(layout)[:, found.columns.positions].T
        step, position = np.nonzero(values)
        columns = {
            "term": pl.Series(layout.names).gather(position),
            "estimate": values[step, position],
        }
    frame = pl.DataFrame(
        {"strength": found.strengths[step], **columns, "chosen": step == found.chosen}
    )
    return frame.with_columns(model=pl.lit(traced.model), target=pl.lit(traced.target, pl.String))
