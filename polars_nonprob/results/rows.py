"""Results with a value for each row of a frame: weights, imputations and predictions.

They are Polars expressions over the frame, so they stream. A join with a deferred frame of one
row makes Polars solve the fit before it evaluates them.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.query import model_query
from polars_nonprob.data.table import CHUNK_ROWS, Chunk
from polars_nonprob.data.threads import ordered
from polars_nonprob.data.variables import Frame, Schema, column, schema_of, unreadable
from polars_nonprob.errors import OptionError, listing, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.rank import unestimable
from polars_nonprob.results.row_reader import RowChecker, RowReader, own_reader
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


def _evaluated(checker: RowChecker, compute: Compute, count: int, batch: pl.DataFrame) -> pl.Series:
    """The `count` outputs for a batch of the reader's columns, as a struct."""
    columns = [np.zeros(0)] * count
    if batch.height:
        with np.errstate(all="ignore"):
            chunk, kept = checker.usable(batch)
            columns = [np.where(kept, values, np.nan) for values in compute(chunk)]
    named = [pl.Series(str(k), values, nan_to_null=True) for k, values in enumerate(columns)]
    return pl.DataFrame(named).to_struct()


def _streamed(
    frame: pl.LazyFrame,
    reader: RowReader,
    names: list[str],
    evaluate: Callable[[pl.DataFrame], pl.Series],
    token: str,
) -> pl.LazyFrame:
    """The rows of `frame` with their outputs, which wait for its column `token`."""
    dtype = pl.Struct({str(k): pl.Float64 for k in range(len(names))})
    values = pl.struct(*reader.expressions(), pl.col(token)).map_batches(
        lambda series: evaluate(series.struct.unnest()), dtype, is_elementwise=True
    )
    new = [pl.col(token).struct.field(str(k)).alias(name) for k, name in enumerate(names)]
    return frame.with_columns(values.alias(token)).select(*map(column, reader.query.schema), *new)


def attach(
    study: Study,
    frame: Frame,
    reader: RowReader,
    outputs: dict[str, str],
    prepare: Callable[[Solved], Compute],
) -> Frame:
    """Add the output columns to `frame`."""
    require_free(outputs, reader.query.schema, reader.query.side if reader.fitted else "frame")
    token, prepared = uuid.uuid4().hex, list[Callable[[pl.DataFrame], pl.Series]]()

    def ready(solved: Solved) -> pl.DataFrame:
        prepared[:] = [partial(_evaluated, reader.checker(solved), prepare(solved), len(outputs))]
        return pl.DataFrame({token: [True]})

    if study.inputs.lazy:
        solved_first = study.deferred({token: pl.Boolean}, ready)
        joined = frame.lazy().join(solved_first, how="cross", maintain_order="left")
        return _streamed(joined, reader, list(outputs), lambda batch: prepared[0](batch), token)
    study.run(ready)
    try:
        rows = frame.lazy().collect()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise unreadable(error, "frame") from error
    read = rows.select(reader.expressions())
    parts = pl.concat(ordered(prepared[0], list(read.iter_slices(CHUNK_ROWS)) or [read]))
    return rows.hstack([parts.struct[k].alias(name) for k, name in enumerate(outputs)])


def weights(study: Study, name: str, propensity: str | None) -> Frame:
    """The sample's rows with their propensity and weight."""
    require_weights(study, "weights()")
    outputs = _distinct([*_propensity_output(study, propensity), (name, "name")])
    return attach(
        study, study.inputs.frames["sample"], own_reader(study, "sample"), outputs, _weighing
    )


def _weighing(solved: Solved) -> Compute:
    if (weight := solved.weight) is None:
        solved.numbers("weights()")
    assert weight is not None
    return partial(_weights, weight, _inverse_propensity(solved))


def _weights(weight: Curve, inverse: list[Curve], chunk: Chunk) -> list[Floats]:
    carried = np.where(chunk.count > 0, chunk.count * weight.at(chunk).value, 0.0)
    return [*(1 / curve.at(chunk).value[0] for curve in inverse), carried[0]]


def write_weights(study: Study, folder: Path, name: str, propensity: str | None) -> list[Path]:
    """Write `weights` as Parquet files: on a cluster, each worker those of its partitions."""
    client = study.inputs.engine
    if any(folder.glob("*.parquet")):
        raise OptionError(
            f"The folder {str(folder)!r} already has Parquet files. Empty it, or choose another."
        )
    if client is None:
        path = folder / "part-00000.parquet"
        weights(study, name, propensity).lazy().sink_parquet(path, mkdir=True)
        return [path]
    from polars_nonprob.data.cluster import ClusterSource, results, run_tasks

    require_weights(study, "write_weights()")
    outputs = _distinct([*_propensity_output(study, propensity), (name, "name")])
    reader = own_reader(study, "sample")
    require_free(outputs, reader.query.schema, "sample")

    def write(solved: Solved) -> list[Path]:
        source = solved.data.sources["sample"]
        assert isinstance(source, ClusterSource)
        evaluate = partial(_evaluated, reader.checker(solved), _weighing(solved), len(outputs))
        paths = [folder.absolute() / f"part-{k:05}.parquet" for k in range(len(source.partitions))]
        task = partial(_write_part, reader, list(outputs), evaluate)
        return list(
            results(run_tasks(client, task, source.partitions, paths), study.progress, "Writing")
        )

    return study.run(write)


def _write_part(
    reader: RowReader,
    names: list[str],
    evaluate: Callable[[pl.DataFrame], pl.Series],
    part: Any,
    path: Path,
) -> Path:
    token = uuid.uuid4().hex
    frame = part.query.with_columns(pl.lit(True).alias(token))
    _streamed(frame, reader, names, evaluate, token).sink_parquet(path, mkdir=True)
    return path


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
    return attach(
        study, study.inputs.frames["reference"], own_reader(study, "reference"), outputs, prepare
    )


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

    return attach(study, frame, RowReader(query, inputs.nulls, False), _distinct(outputs), prepare)
