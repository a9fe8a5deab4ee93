"""Results with a value for each row of a frame, and the weights among them.

The frame is read again in batches, so they stream.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_nonprob.data.deferral import deferred
from polars_nonprob.data.query import Query
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.variables import (
    Frame,
    Schema,
    Side,
    side_by_side,
)
from polars_nonprob.errors import OptionError, listing
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.chaining import Scaled
from polars_nonprob.models.curves import Constant, Curve
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.rows.conforming import Conformed
from polars_nonprob.results.rows.reader import Batch, RowReader, RowSource

#: Gives the (rows,) values of the output columns for a chunk.
Compute = Callable[[Chunk], list[Floats]]
#: The key under which a chunk remembers which of its rows get results.
USABLE = "usable"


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
    batch.chunk.memo(USABLE, lambda: batch.usable)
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
