"""Results with a value for each row of a frame: weights, imputations and predictions.

The frame is read again in batches, so they stream.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_nonprob.data.deferral import deferred
from polars_nonprob.data.query import Query, model_query
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.variables import (
    Frame,
    Partitions,
    Schema,
    Side,
    schema_of,
)
from polars_nonprob.errors import OptionError, listing, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.rank import unestimable
from polars_nonprob.results.row_reader import Batch, RowReader, RowSource
from polars_nonprob.results.study import Solved, Study

Names = str | Mapping[str, str] | None
#: Gives the (rows,) values of the output columns for a chunk.
Compute = Callable[[Chunk], list[Floats]]


def require_free(names: Mapping[str, str], schema: Schema, where: str) -> None:
    """Fail if an output's name, given with the argument that sets it, is already in use."""
    for name, argument in names.items():
        if not isinstance(name, str):
            raise OptionError(f"{argument}={name!r} must be text.")
        if name in schema:
            raise OptionError(
                f"The {where} already has a column {name!r}. Choose another name with {argument}=."
            )


def _distinct(outputs: Sequence[tuple[str, str]]) -> dict[str, str]:
    if len(names := dict(outputs)) < len(outputs):
        repeated = listing(name for name, _ in outputs)
        raise OptionError(f"The new columns {repeated} need different names. Set them with name=.")
    return names


def require_weights(study: Study, result: str) -> None:
    """Fail unless the fit gives each sample row one weight."""
    estimator = study.estimator
    if not estimator.weighted:
        raise OptionError(
            f"{result} needs weights, and this {estimator.name} fit has none. Use imputed(), or "
            "an estimator that weights the sample, such as ipw."
        )
    if estimator.weights_by_target and len(study.inputs.targets) > 1:
        raise OptionError(
            f"{result}: in this fit each target has weights of its own. Pick one with "
            "fit.update(target=...)."
        )


def extended(outputs: Sequence[str], compute: Compute, batch: Batch) -> pl.DataFrame:
    """A batch's own columns, and the outputs."""
    values = (np.where(batch.usable, found, np.nan) for found in compute(batch.chunk))
    new = [pl.Series(name, v, nan_to_null=True) for name, v in zip(outputs, values, strict=True)]
    return pl.DataFrame([*batch.rows.get_columns(), *new])


class NewRows(NamedTuple):
    """A frame that the fit has not seen, and how to read it."""

    frame: Frame
    query: Query


def _batches(
    study: Study,
    rows: Side | NewRows,
    outputs: list[str],
    prepare: Callable[[Solved], Compute],
    names: list[str],
) -> Iterator[pl.DataFrame]:
    """The rows with the outputs, and those of their own columns that are among `names`."""

    def ready(solved: Solved) -> tuple[RowSource, Compute]:
        compute = prepare(solved)
        if isinstance(rows, str):
            return RowSource.own(solved.data, rows), compute
        return RowSource(rows.frame, RowReader.of_new_rows(solved.data, rows.query)), compute

    source, compute = study.run(ready, rows if isinstance(rows, str) else None)
    own = [name for name in names if name not in outputs]
    return source.map(own, partial(extended, outputs, compute))


def _schema(study: Study, rows: Side | NewRows, outputs: list[str]) -> pl.Schema:
    own = study.inputs.schemas[rows] if isinstance(rows, str) else rows.query.schema
    return pl.Schema({**own, **dict.fromkeys(outputs, pl.Float64())})


def with_outputs(
    study: Study, rows: Side | NewRows, outputs: list[str], prepare: Callable[[Solved], Compute]
) -> pl.LazyFrame:
    """The rows with the output columns, made when they are collected."""
    upstream = study.upstream + ([] if isinstance(rows, str) else [rows.frame.lazy()])
    batches = partial(_batches, study, rows, outputs, prepare)
    return deferred(_schema(study, rows, outputs), batches, upstream)


def attach(
    study: Study,
    rows: Side | NewRows,
    outputs: dict[str, str],
    prepare: Callable[[Solved], Compute],
) -> Frame:
    """Add the output columns to one of the fit's sources, or to new rows."""
    own, names = _schema(study, rows, []), list(outputs)
    require_free(outputs, own, rows if isinstance(rows, str) else "frame")
    if study.inputs.lazy:
        return with_outputs(study, rows, names, prepare)
    frame = study.inputs.given[rows] if isinstance(rows, str) else rows.frame
    held = frame.get_columns() if isinstance(frame, pl.DataFrame) else []
    wanted = names if held else [*own, *names]

    def made() -> pl.DataFrame:
        parts = list(_batches(study, rows, names, prepare, wanted))
        if not parts:
            return _schema(study, rows, names).to_frame()
        return pl.DataFrame([*held, *pl.concat(parts).get_columns()])

    return on_own_thread(made)


def weight_outputs(study: Study, name: str, propensity: str | None, result: str) -> list[str]:
    """The names of the columns that weighting adds to the sample."""
    require_weights(study, result)
    outputs = _distinct([*_propensity_output(study, propensity), (name, "name")])
    require_free(outputs, study.inputs.schemas["sample"], "sample")
    return list(outputs)


def weights(study: Study, name: str, propensity: str | None) -> Frame:
    """The sample's rows with their propensity and weight."""
    outputs = weight_outputs(study, name, propensity, "weights()")
    return attach(study, "sample", dict.fromkeys(outputs, "name"), weighing)


def weighing(solved: Solved) -> Compute:
    """Gives the propensity, if there is one, and the weight."""
    if (weight := solved.weight) is None:
        solved.numbers("weights()")
    assert weight is not None
    return partial(_weights, weight, _inverse_propensity(solved))


def _weights(weight: Curve, inverse: list[Curve], chunk: Chunk) -> list[Floats]:
    carried = np.where(chunk.count > 0, chunk.count * weight.at(chunk).value, 0.0)
    return [*(1 / curve.at(chunk).value[0] for curve in inverse), carried[0]]


def _propensity_output(study: Study, name: str | None) -> list[tuple[str, str]]:
    if study.estimator.has_propensity:
        return [(name or "propensity", "propensity")]
    if name is not None:
        raise OptionError(f"propensity={name!r} does not apply: this fit has no propensity.")
    return []


def _inverse_propensity(solved: Solved) -> list[Curve]:
    curve = solved.estimator.inverse_propensity(solved.fitter, solved.first)
    return [] if curve is None else [curve]


def _target_outputs(study: Study, name: Names) -> list[tuple[str, str]]:
    targets = [target.name for target in study.inputs.targets]
    if name is None or isinstance(name, str):
        return [((name or "{target}").replace("{target}", t), "name") for t in targets]
    if unknown := [key for key in name if key not in targets]:
        raise OptionError(f"name: {listing(unknown)} is not among the targets {listing(targets)}.")
    return [(name.get(target, target), "name") for target in targets]


def _predictions(solved: Solved, result: str) -> list[Curve]:
    return [solved.estimator.prediction(solved.fitter, y) for y in solved.numbers(result)]


def imputed(study: Study, name: Names) -> Frame:
    """The reference's rows with the imputed targets."""
    if not study.estimator.imputes:
        raise OptionError(
            f"imputed() needs an outcome model, and {study.estimator.name} has none. Use weights()."
        )
    study.inputs.require_rows("imputed()")

    def prepare(solved: Solved) -> Compute:
        curves = _predictions(solved, "imputed()")
        return lambda chunk: [curve.at(chunk).value[0] for curve in curves]

    outputs = _distinct(_target_outputs(study, name))
    return attach(study, "reference", outputs, prepare)


def predict(study: Study, frame: Frame, name: Names, propensity: str | None) -> Frame:
    """New rows with their propensity and predictions."""
    estimator, inputs = study.estimator, study.inputs
    if not (estimator.has_propensity or estimator.imputes):
        raise OptionError(
            f"predict() needs a propensity or an outcome model: this {estimator.name} fit has "
            "neither. Use weights()."
        )
    if estimator.has_propensity:
        require_weights(study, "predict()")
    if not estimator.imputes and name is not None:
        raise OptionError(f"name={name!r} does not apply: this fit predicts no target.")
    schema = schema_of(frame, "frame")
    for variable in inputs.covariates:
        variable.dtype(schema, "frame")
    query = model_query(inputs, "reference", schema)
    outputs = _propensity_output(study, propensity)
    outputs += _target_outputs(study, name) if estimator.imputes else []

    def prepare(solved: Solved) -> Compute:
        inverse = _inverse_propensity(solved)
        curves = _predictions(solved, "predict()") if estimator.imputes else []

        def compute(chunk: Chunk) -> list[Floats]:
            values = [1 / curve.at(chunk).value[0] for curve in inverse]
            values += [curve.at(chunk).value[0] for curve in curves]
            if (beyond := unestimable(solved.fitter, chunk)).any():
                warn(
                    "Some rows have a combination of values that the fit's sample lacks, so the "
                    "models say nothing of them. Their predictions are null."
                )
            return [np.where(beyond, np.nan, found) for found in values]

        return compute

    return attach(
        study,
        NewRows(frame.lazy() if isinstance(frame, Partitions) else frame.clone(), query),
        _distinct(outputs),
        prepare,
    )
