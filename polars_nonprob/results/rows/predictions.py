"""Imputations and predictions, which add a column for each target or each of its levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Covariate, require_number
from polars_nonprob.data.frames import as_frame
from polars_nonprob.data.query import model_query
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import (
    Frame,
    Partitions,
    Schema,
    Variable,
    schema_of,
)
from polars_nonprob.errors import InputError, OptionError, listing, warn
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.rows.conforming import conformed, differing, fitted_types
from polars_nonprob.results.rows.outputs import (
    USABLE,
    Compute,
    NewRows,
    attach,
    distinct,
    inverse_propensity,
    propensity_output,
    require_weights,
)
from polars_nonprob.results.rows.reader import kind_of, require_kind
from polars_nonprob.solve.rank import unestimable
from polars_nonprob.solve.solver import Solver

Names = str | Mapping[str, str] | None
UNSEEN_COMBINATIONS = (
    "Some rows have a combination of values that the fit's sample lacks, so the models say "
    "nothing of them. Their predictions are null."
)


@runtime_checkable
class LevelPredictions(Protocol):
    """An outcome model that may predict the share of each level of a target."""

    def output_levels(self, dtype: pl.DataType) -> list[str] | None:
        """The levels that have a column each, for a target of this type, or None for one column."""

    def level_predictions(
        self, solver: Solver, target: Covariate, levels: Sequence[str]
    ) -> list[Curve]:
        """Their shares."""


#: The predicted targets by name, with the levels of those that have a column for each.
Predicted = Mapping[str, Sequence[str] | None]


def prediction_outputs(
    has_propensity: bool, targets: Predicted, name: Names, propensity: str | None
) -> dict[str, str]:
    """The columns that `predict` adds, for the `targets` that are predicted."""
    if not targets and name is not None:
        raise OptionError(f"name={name!r} does not apply: this fit predicts no target.")
    return distinct(
        [*propensity_output(has_propensity, propensity), *_target_outputs(targets, name)]
    )


def _target_outputs(targets: Predicted, name: Names) -> list[tuple[str, str]]:
    if name is None or isinstance(name, str):
        name = {t: (name or "{target}").replace("{target}", t) for t in targets}
    if unknown := [key for key in name if key not in targets]:
        raise OptionError(f"name: {listing(unknown)} is not among the targets {listing(targets)}.")
    outputs = []
    for target, levels in targets.items():
        own = name.get(target, target)
        outputs += [own] if levels is None else [f"{own}[{level}]" for level in levels]
    return [(output, "name") for output in outputs]


def predicted_targets(analysis: Analysis) -> Predicted:
    """What a fit predicts, which its schemas show."""
    model, schema = analysis.predictions, analysis.inputs.schemas["sample"]
    if not isinstance(model, LevelPredictions):
        return dict.fromkeys(y.name for y in (analysis.inputs.targets if model else ()))
    return {y.name: model.output_levels(y.dtype(schema, "sample")) for y in analysis.inputs.targets}


def predictions(solution: Solution, targets: Predicted, result: str) -> list[Curve]:
    """The curve of each column of the predicted targets."""
    model, curves = solution.predictions, []
    for target, levels in zip(solution.data.targets, targets.values(), strict=False):
        if not isinstance(model, LevelPredictions):
            curves.append(solution.prediction(require_number(target, result)))
        elif levels is not None:
            curves += model.level_predictions(solution.solver, target, levels)
        else:
            try:
                number = require_number(target, result)
            except InputError as error:
                raise InputError(f"{error}{level_remedy(model)}") from None
            curves.append(solution.prediction(number))
    return curves


def level_remedy(model: object) -> str:
    """A sentence on how a text target gets predictions, if this model has a way."""
    able = isinstance(model, LevelPredictions) and model.output_levels(pl.Enum([])) is not None
    return " For the predicted share of each level, cast it to pl.Enum." if able else ""


def imputed(analysis: Analysis, name: Names) -> Frame:
    """The reference's rows with the imputed targets."""
    if not analysis.predictions:
        raise OptionError(
            f"imputed() needs an outcome model, and {analysis.estimator.name} has none. Use "
            "weights()."
        )
    analysis.inputs.require_rows("imputed()")
    targets = predicted_targets(analysis)

    def prepare(solution: Solution) -> Compute:
        curves = predictions(solution, targets, "imputed()")
        return lambda chunk: [curve.at(chunk).value[0] for curve in curves]

    outputs = distinct(_target_outputs(targets, name))
    return attach(analysis, "reference", outputs, prepare)


def predict(
    analysis: Analysis, frame: Frame, name: Names, propensity: str | None, lenient: bool = False
) -> Frame:
    """New rows with their propensity and predictions."""
    estimator, inputs = analysis.estimator, analysis.inputs
    if not (analysis.propensities or analysis.predictions):
        raise OptionError(
            f"predict() needs a propensity or an outcome model: this {estimator.name} fit has "
            "neither. Use weights()."
        )
    if analysis.propensities:
        require_weights(analysis, "predict()")
    targets = predicted_targets(analysis)
    outputs = prediction_outputs(bool(analysis.propensities), targets, name, propensity)
    schema = schema_of(frame := as_frame(frame, "frame"), "frame")
    for variable in inputs.covariates:
        fitted = kind_of(variable.dtype(inputs.schemas["sample"], "sample"))
        require_kind(variable, fitted, variable.dtype(schema, "frame"))
    query = model_query(inputs, "reference", schema)
    rows = NewRows(frame.lazy() if isinstance(frame, Partitions) else frame.clone(), query, lenient)
    computed = [variable for variable in inputs.covariates if not variable.plain]
    if differing(schema, types := fitted_types(computed, list(inputs.schemas.values()))):
        own = conformed(
            rows.frame, schema, types, {v.source: _as_read(v, schema) for v in computed}
        )
        rows = rows._replace(query=replace(query, kept=own.values), conformed=own)

    def prepare(solution: Solution) -> Compute:
        inverse = inverse_propensity(solution)
        curves = predictions(solution, targets, "predict()")

        def compute(chunk: Chunk) -> list[Floats]:
            values = [1 / curve.at(chunk).value[0] for curve in inverse]
            values += [curve.at(chunk).value[0] for curve in curves]
            beyond = unestimable(solution.solver, chunk)
            if not lenient and (beyond & chunk.memo(USABLE, lambda: True)).any():
                warn("unseen_levels", UNSEEN_COMBINATIONS)
            return [np.where(beyond, np.nan, found) for found in values]

        return compute

    return attach(analysis, rows, outputs, prepare)


def _as_read(variable: Variable, schema: Schema) -> pl.Expr:
    """A query counts days by the type that a variable has in its schema."""
    dtype = variable.dtype(schema, "frame")
    return variable.expr.cast(dtype) if dtype.is_temporal() else variable.expr
