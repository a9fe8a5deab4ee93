"""The one-row summary of a fit: the columns common to all estimators, then its own."""

from __future__ import annotations

import operator
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.quantiles import table_quantiles
from polars_nonprob.data.variables import Frame
from polars_nonprob.inference.resampled import Resampled
from polars_nonprob.inference.solution import Solution
from polars_nonprob.models.overlap import curve_values, summarise
from polars_nonprob.models.protocols import Summarised, offering
from polars_nonprob.options.variance import name_of
from polars_nonprob.results.analysis import Analysis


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


def options(analysis: Analysis) -> dict[str, Any]:
    """The entries that are known without reading rows."""
    return {
        "estimator": analysis.estimator.name,
        **{k: v for model in _summarised(analysis) for k, v in model.options().items()},
        "reference": type(analysis.inputs.reference).__name__.lower(),
        "variance": name_of(analysis.options.variance),
        "nulls": analysis.inputs.options.nulls,
        "pop_size": analysis.options.pop_size and float(analysis.options.pop_size),
        "seed": analysis.options.seed,
    }


def summary(analysis: Analysis) -> Frame:
    """The summary."""
    return analysis.frame(_schema(analysis), partial(_build, analysis))


def _schema(analysis: Analysis) -> pl.Schema:
    own = (model.summary_columns for model in _summarised(analysis))
    return pl.Schema(reduce(operator.or_, own, _SCHEMA))


def _summarised(analysis: Analysis) -> list[Summarised]:
    return offering(analysis.estimator, Summarised)


def _build(analysis: Analysis, solution: Solution) -> pl.DataFrame:
    data, solver = solution.data, solution.solver
    roots = solution.roots
    row = options(analysis) | {
        "reference_size": data.size["reference"] if data.size_known else None,
        "converged": all(root.solved[0] for root in roots),
        "iterations": max((int(root.iterations[0]) + 1 for root in roots), default=0),
    }
    for side, reading in data.base.readings.items():
        profile = reading.profile
        row[f"n_{side}"] = round(profile.weight) if side == "sample" else profile.rows
        row |= {f"dropped_{side}": profile.dropped, f"blank_{side}": profile.blank}
    several = analysis.weights and analysis.weights.by_target and len(solution.responses) > 1
    if (weight := solution.weight) is not None and not several:
        spread = summarise(solver, weight)
        moments, values = spread.moments, partial(curve_values, weight)
        half = np.array([0.5])
        (median,) = table_quantiles(solver.tables.sample, values, half, moments.low, moments.high)
        shown = (spread.total, moments.low, median, moments.mean, moments.high, moments.sd)
        names, unit = ("sum", "min", "median", "mean", "max", "sd"), solution.weight_unit()
        row |= {f"weight_{name}": value / unit for name, value in zip(names, shown, strict=True)}
        row |= {
            "design_effect": spread.design_effect,
            "effective_size": spread.effective_size,
        }
    if isinstance(analysis.variance, Resampled):
        failed = analysis.variance.failed(solution)
        row |= {"replicates": failed.size, "failed_replicates": int(failed.sum())}
    for model in _summarised(analysis):
        row |= model.findings(solver, solution.responses)
    schema = _schema(analysis)
    return pl.DataFrame([{name: row.get(name) for name in schema}], schema=schema)
