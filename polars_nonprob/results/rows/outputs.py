"""Results with a value for each row of a frame: weights, imputations and predictions.

The frame is read again in batches, so they stream.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Covariate, require_number
from polars_nonprob.data.deferral import deferred
from polars_nonprob.data.frames import as_frame
from polars_nonprob.data.query import Query, model_query
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.variables import (
    Frame,
    Partitions,
    Schema,
    Side,
    Variable,
    schema_of,
    side_by_side,
)
from polars_nonprob.errors import InputError, OptionError, listing, warn
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.chaining import Scaled
from polars_nonprob.models.curves import Constant, Curve
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.rows.conforming import Conformed, conformed, differing, fitted_types
from polars_nonprob.results.rows.reader import Batch, RowReader, RowSource, kind_of, require_kind
from polars_nonprob.solve.rank import unestimable
from polars_nonprob.solve.solver import Solver

Names = str | Mapping[str, str] | None
#: Gives the (rows,) values of the output columns for a chunk.
Compute = Callable[[Chunk], list[Floats]]
# The key under which a chunk remembers which of its rows get results.
_USABLE = "usable"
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


def require_free(names: Mapping[str, str], schema: Schema, where: str) -> None:
    """Fail if an output's name, given with the argument that sets it, is already in use."""
    for name, argument in names.items():
        if not isinstance(name, str):
            raise OptionError(f"{argument}={name!r} must be text.")
        if name in schema:
            raise OptionError(
                f"The {where} already has a column {name!r}. Choose another name with {argument}=."
            )


def distinct(outputs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """The names of new columns with the arguments that set them. The names must differ."""
    if len(names := dict(outputs)) < len(outputs):
        repeated = listing(name for name, _ in outputs)
        raise OptionError(f"The new columns {repeated} need different names. Set them with name=.")
    return names


def require_weights(analysis: Analysis, result: str) -> None:
    """Fail unless the fit gives each sample row one weight."""
    estimator = analysis.estimator
    if analysis.weights is None:
        imputed = "imputed(), or " if "reference" in analysis.inputs.schemas else ""
        raise OptionError(
            f"{result} needs weights, and this {estimator.name} fit has none. Use {imputed}"
            "an estimator that weights the sample, such as ipw."
        )
    if analysis.weights.by_target and len(analysis.inputs.targets) > 1:
        raise OptionError(
            f"{result}: in this fit each target has weights of its own. Pick one with "
            "fit.update(target=...)."
        )


def extended(outputs: Sequence[str], compute: Compute, batch: Batch) -> pl.DataFrame:
    """A batch's own columns, and the outputs."""
    batch.chunk.memo(_USABLE, lambda: batch.usable)
    values = (
        np.where(batch.usable, found, np.nan)
        for found in on_own_thread(partial(compute, batch.chunk))
    )
    new = [pl.Series(name, v, nan_to_null=True) for name, v in zip(outputs, values, strict=True)]
    return side_by_side([*batch.rows.get_columns(), *new])


class NewRows(NamedTuple):
    """A frame that the fit has not seen, and how to read it. `lenient` is as in `RowReader`.

    If its types differ from the fit's, it is read through `conformed`.
    """

    frame: Frame
    query: Query
    lenient: bool = False
    conformed: Conformed | None = None


def _batches(
    analysis: Analysis,
    rows: Side | NewRows,
    outputs: list[str],
    prepare: Callable[[Solution], Compute],
    names: list[str],
) -> Iterator[pl.DataFrame]:
    """The rows with the outputs, and those of their own columns that are among `names`."""

    def ready(solution: Solution) -> tuple[RowSource, Compute]:
        compute = prepare(solution)
        if isinstance(rows, str):
            return RowSource.own(solution.data, rows), compute
        reader = RowReader.of_new_rows(solution.data, rows.query, rows.lenient)
        if (own := rows.conformed) is None:
            return RowSource(rows.frame, reader), compute
        return RowSource(own.frame, replace(reader, misfit=own.misfit)), compute

    source, compute = analysis.run(ready, rows if isinstance(rows, str) else None)
    own = [name for name in names if name not in outputs]
    return source.map(own, analysis.noting(partial(extended, outputs, compute)))


def _schema(analysis: Analysis, rows: Side | NewRows, outputs: list[str]) -> pl.Schema:
    own = analysis.inputs.schemas[rows] if isinstance(rows, str) else rows.query.schema
    return pl.Schema({**own, **dict.fromkeys(outputs, pl.Float64())})


def with_outputs(
    analysis: Analysis,
    rows: Side | NewRows,
    outputs: list[str],
    prepare: Callable[[Solution], Compute],
) -> pl.LazyFrame:
    """The rows with the output columns, made when they are collected."""
    upstream = analysis.upstream + ([] if isinstance(rows, str) else [rows.frame.lazy()])
    batches = partial(_batches, analysis, rows, outputs, prepare)
    return deferred(_schema(analysis, rows, outputs), batches, upstream)


def attach(
    analysis: Analysis,
    rows: Side | NewRows,
    outputs: dict[str, str],
    prepare: Callable[[Solution], Compute],
) -> Frame:
    """Add the output columns to one of the fit's sources, or to new rows."""
    own, names = _schema(analysis, rows, []), list(outputs)
    require_free(outputs, own, rows if isinstance(rows, str) else "frame")
    if analysis.inputs.lazy:
        return with_outputs(analysis, rows, names, prepare)
    frame = analysis.inputs.given[rows] if isinstance(rows, str) else rows.frame
    held = frame.get_columns() if isinstance(frame, pl.DataFrame) else []
    wanted = names if held else [*own, *names]

    if not (parts := list(_batches(analysis, rows, names, prepare, wanted))):
        return _schema(analysis, rows, names).to_frame()
    return side_by_side([*held, *pl.concat(parts).get_columns()])


def weight_outputs(analysis: Analysis, name: str, propensity: str | None, result: str) -> list[str]:
    """The names of the columns that weighting adds to the sample."""
    require_weights(analysis, result)
    outputs = distinct(
        [*propensity_output(bool(analysis.propensities), propensity), (name, "name")]
    )
    require_free(outputs, analysis.inputs.schemas["sample"], "sample")
    return list(outputs)


def weights(analysis: Analysis, name: str, propensity: str | None, mean: bool) -> Frame:
    """The sample's rows with their propensity and weight."""
    outputs = weight_outputs(analysis, name, propensity, "weights()")
    return attach(analysis, "sample", dict.fromkeys(outputs, "name"), partial(weighing, mean))


def weighing(mean: bool, solution: Solution) -> Compute:
    """Gives the propensity, if there is one, and the weight, which with `mean` averages 1."""
    if (weight := solution.weight) is None:
        solution.numbers("weights()")
    assert weight is not None
    if (unit := solution.weight_unit(mean=mean)) != 1:
        weight = Scaled(weight, 1 / unit)
    return partial(_weights, weight, inverse_propensity(solution))


def _weights(weight: Curve, inverse: list[Curve], chunk: Chunk) -> list[Floats]:
    carried = np.where(chunk.count > 0, chunk.count * weight.at(chunk).value, 0.0)
    return [*(1 / curve.at(chunk).value[0] for curve in inverse), carried[0]]


def propensity_output(offered: bool, name: str | None) -> list[tuple[str, str]]:
    """The name of the propensity's column, if there is one."""
    if offered:
        return [(name or "propensity", "propensity")]
    if name is not None:
        raise OptionError(f"propensity={name!r} does not apply: this fit has no propensity.")
    return []


def inverse_propensity(solution: Solution) -> list[Curve]:
    """1/π, if the fit has one. It is NaN if the population's size is unknown."""
    curve = solution.inverse_propensity
    return [] if curve is None else [curve if solution.data.size_known else Constant(np.nan)]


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
            if not lenient and (beyond & chunk.memo(_USABLE, lambda: True)).any():
                warn("unseen_levels", UNSEEN_COMBINATIONS)
            return [np.where(beyond, np.nan, found) for found in values]

        return compute

    return attach(analysis, rows, outputs, prepare)


def _as_read(variable: Variable, schema: Schema) -> pl.Expr:
    """A query counts days by the type that a variable has in its schema."""
    dtype = variable.dtype(schema, "frame")
    return variable.expr.cast(dtype) if dtype.is_temporal() else variable.expr
