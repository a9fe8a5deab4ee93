"""The one-row summary of a fit: the columns common to all estimators, then its own."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.quantiles import table_quantiles
from polars_nonprob.data.variables import Frame
from polars_nonprob.models.overlap import curve_values, summarise
from polars_nonprob.options.variance import Resampling
from polars_nonprob.results.study import Solved, Study


def _typed(dtype: Any, names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), dtype)


_SCHEMA = {
    **_typed(pl.String, "estimator method link model family reference variance nulls"),
    "pop_size": pl.Float64,
    **_typed(pl.Int64, "seed n_sample n_reference"),
    **_typed(pl.Int64, "dropped_sample dropped_reference blank_sample blank_reference"),
    **_typed(pl.Float64, "reference_size weight_sum weight_min weight_median weight_mean"),
    **_typed(pl.Float64, "weight_max weight_sd design_effect effective_size"),
    "converged": pl.Boolean,
    **_typed(pl.Int64, "iterations replicates failed_replicates"),
}


def options(study: Study) -> dict[str, Any]:
    """The entries that are known without reading rows."""
    variance = study.variance
    return {
        "estimator": study.estimator.name,
        **study.estimator.options(),
        "reference": type(study.inputs.reference).__name__.lower(),
        "variance": type(variance).__name__.lower()
        if isinstance(variance, Resampling)
        else variance,
        "nulls": study.inputs.nulls,
        "pop_size": study.pop_size,
        "seed": study.seed,
    }


def summary(study: Study) -> Frame:
    """The summary."""
    return study.frame(_schema(study), _build)


def _schema(study: Study) -> pl.Schema:
    return pl.Schema({**_SCHEMA, **study.estimator.summary_columns})


def _build(solved: Solved) -> pl.DataFrame:
    data, fitter = solved.data, solved.fitter
    roots = solved.roots
    row = options(solved.study) | {
        "reference_size": data.size["reference"],
        "converged": all(root.solved[0] for root in roots),
        "iterations": max((int(root.iterations[0]) + 1 for root in roots), default=0),
    }
    for side, reading in data.base.readings.items():
        profile = reading.profile
        row[f"n_{side}"] = round(profile.weight) if side == "sample" else profile.rows
        row |= {f"dropped_{side}": profile.dropped, f"blank_{side}": profile.blank}
    several = solved.estimator.weights_by_target and len(solved.responses) > 1
    if (weight := solved.weight) is not None and not several:
        spread = summarise(fitter, weight)
        moments, values = spread.moments, partial(curve_values, weight)
        half = np.array([0.5])
        (median,) = table_quantiles(fitter.tables.sample, values, half, moments.low, moments.high)
        row |= {
            "weight_sum": spread.total,
            "weight_min": moments.low,
            "weight_median": median,
            "weight_mean": moments.mean,
            "weight_max": moments.high,
            "weight_sd": moments.sd,
            "design_effect": spread.design_effect,
            "effective_size": spread.effective_size,
        }
    if isinstance(solved.study.variance, Resampling):
        failed = solved.failed_replicates
        row |= {"replicates": failed.size, "failed_replicates": int(failed.sum())}
    row |= solved.estimator.findings(fitter, solved.responses)
    schema = _schema(solved.study)
    return pl.DataFrame([{name: row.get(name) for name in schema}], schema=schema)
