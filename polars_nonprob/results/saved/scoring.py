"""The results of a saved model for new rows: weights, predictions and drift."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl

from polars_nonprob.data.deferral import deferred
from polars_nonprob.data.variables import Frame, gathered, side_by_side
from polars_nonprob.errors import InputError, OptionError, listing
from polars_nonprob.kernels.jit import Floats, Integers, Mask
from polars_nonprob.results.rows.outputs import require_free
from polars_nonprob.results.rows.predictions import UNSEEN_COMBINATIONS
from polars_nonprob.results.saved.contents import SavedFit
from polars_nonprob.results.saved.reading import FrameReader, RowBatch

#: Gives the rows of a batch that have a result, and its (columns, rows) values.
_Score = Callable[[RowBatch, SavedFit, Integers], tuple[Integers, Floats]]
_DRIFT = ("reference", "unweighted", "weighted", "smd_before", "smd_after", "smd_fit")


def predicted(batch: RowBatch, fit: SavedFit, rows: Integers) -> tuple[Integers, Floats]:
    """The propensity, if there is one, and the predictions."""
    needs, (rows, inputs) = fit.needs["predict"], batch.inputs(fit, rows)
    if needs.beyond is None:
        return rows, fit.steps.at(needs.outputs, inputs, rows.size)
    found = fit.steps.at([*needs.outputs, needs.beyond], inputs, rows.size)
    if (beyond := found[-1] != 0).any() and not batch.reading.lenient:
        batch.warn("unseen_levels", UNSEEN_COMBINATIONS)
    return rows[~beyond], found[:-1, ~beyond]


def weighed(scale: str, batch: RowBatch, fit: SavedFit, rows: Integers) -> tuple[Integers, Floats]:
    """The propensity, if there is one, and the weight, which includes the row's case weight."""
    rows, inputs = batch.inputs(fit, rows)
    kept, found = _weights(batch, fit, rows, inputs)
    count = batch.count[rows]
    numbers = {step: inputs[step][count > 0] for step in fit.ranges}
    _review(batch, fit, found[-1, count > 0], numbers)
    found[-1] = np.where(count > 0, count * (found[-1] * fit.factors[scale]), 0.0)
    return rows[kept], found[:, kept]


def _weights(
    batch: RowBatch, fit: SavedFit, rows: Integers, inputs: dict[int, Floats]
) -> tuple[Mask, Floats]:
    """Which rows have a weight, and the outputs for one unit of each row."""
    needs, counted = fit.needs["weights"], batch.count[rows] > 0
    checks = [] if needs.beyond is None else [needs.beyond]
    found = fit.steps.at([*checks, *needs.outputs], inputs, rows.size)
    weight, kept = found[-1], np.ones(rows.size, bool)
    for step in checks:
        kept = ~(counted & (found[0] != 0) & (weight != 0))
        if not (kept.all() or batch.reading.lenient):
            shown = batch.described(fit, step, rows[~kept])
            raise InputError(
                "The frame has values or combinations that no row of the fit's sample had, so the "
                f"model has no weight for them. They are of {shown}. Recode them, filter their "
                "rows out, or pass unseen='null'."
            )
    weight[~kept] = 0.0
    return kept & (np.isfinite(weight) | ~counted), found[len(checks) :]


def _review(batch: RowBatch, fit: SavedFit, weight: Floats, numbers: dict[int, Floats]) -> None:
    for step, (low, high) in fit.ranges.items():
        if ((numbers[step] < low) | (numbers[step] > high)).any():
            name = batch.variable(fit.steps.listed[step]).name
            batch.warn(
                "poor_overlap",
                f"Some rows have values of {name!r} far beyond those that the fit saw, so their "
                "weights are extrapolated. Check the column's unit and its codes for missing "
                "answers, or fit again.",
            )
    if not (finite := np.isfinite(weight)).all():
        batch.warn(
            "extreme_weights",
            "The model has no weight for some rows, which get null. Their values lie beyond those "
            "of the fit's sample: check them, or fit again.",
        )
    if (weight[finite] < 0).any():
        batch.warn(
            "negative_weights",
            "The model gives some rows a negative weight. For weights that are not negative, fit "
            "with method='raking' or bounds=(0, float('inf')).",
        )


def extended(reading: FrameReader, outputs: dict[str, str], score: _Score) -> Frame:
    """The frame with the `outputs`, given with the arguments that name them, after any new keys."""
    keys = {name: dtype for name, dtype in reading.key_types.items() if name not in reading.schema}
    require_free(outputs, {**keys, **reading.schema}, "frame")
    schema = {**keys, **reading.schema, **dict.fromkeys(outputs, pl.Float64())}
    batches = partial(_batches, reading, list(outputs), score)
    if isinstance(frame := reading.frame, pl.LazyFrame):
        return deferred(schema, batches, reading.upstream)
    if not (parts := list(batches([*keys, *outputs]))):
        return pl.DataFrame(schema=schema)
    made = pl.concat(parts).get_columns()
    return side_by_side([*made[: len(keys)], *frame.get_columns(), *made[len(keys) :]])


def _batches(
    reading: FrameReader, outputs: Sequence[str], score: _Score, names: list[str]
) -> Iterator[pl.DataFrame]:
    own = [name for name in names if name in reading.schema]
    keys = [v for v in reading.keys if v.name in names and v.name not in reading.schema]
    for batch in reading.batches(own, keys):
        found = np.full((len(outputs), batch.size), np.nan)
        for _, fit, rows in batch.by_group():
            rows, values = score(batch, fit, rows)
            found[:, rows] = values
        new = (pl.Series(n, v, nan_to_null=True) for n, v in zip(outputs, found, strict=True))
        yield side_by_side([*batch.columns, *new])


def drift(reading: FrameReader) -> Frame:
    """A row for each group, number and level."""
    own = {"term": pl.String(), **dict.fromkeys(_DRIFT, pl.Float64()), "n": pl.Int64()}
    keys = reading.contents.groups.schema
    if taken := [name for name in keys if name in own]:
        raise OptionError(
            f"drift() has columns {listing(taken)} of its own. Fit with another name in over=."
        )
    if isinstance(reading.frame, pl.DataFrame):
        return _drift(reading)
    return deferred({**keys, **own}, lambda names: [_drift(reading)], reading.upstream)


def _drift(reading: FrameReader) -> pl.DataFrame:
    fits = {k: fit for k, fit in enumerate(reading.contents.fits) if fit is not None}
    # Without and with the weights: the number of units, then each column's total.
    sums = {k: np.zeros((2, 1 + len(fit.targets.names))) for k, fit in fits.items()}
    for batch in reading.batches():
        for group, fit, rows in batch.by_group():
            sums[group] += _sums(batch, fit, rows)
    numbers = []
    for group, fit in fits.items():
        targets, size = fit.targets, sums[group][:, :1]
        means = sums[group][:, 1:] / np.where(size != 0, size, np.nan)
        gaps = (means - targets.reference) / targets.spread
        units = np.full(len(targets.names), round(size[0, 0]))
        numbers.append(np.vstack([targets.reference, means, gaps, targets.smd_fit, units]))
    *found, units = np.hstack(numbers)
    groups = np.repeat(list(fits), [len(fit.targets.names) for fit in fits.values()])
    names = [name for fit in fits.values() for name in fit.targets.names]
    return side_by_side(
        [
            *(gathered(key, groups) for key in reading.contents.groups.get_columns()),
            pl.Series("term", names, pl.String),
            *(pl.Series(n, v, nan_to_null=True) for n, v in zip(_DRIFT, found, strict=True)),
            pl.Series("n", units.astype(np.int64)),
        ]
    )


def _sums(batch: RowBatch, fit: SavedFit, rows: Integers) -> Floats:
    rows, inputs = batch.inputs(fit, rows[batch.count[rows] > 0])
    weights = np.array([batch.count[rows], np.zeros(rows.size)])
    if "weights" in fit.needs:
        kept, found = _weights(batch, fit, rows, inputs)
        weights[1] = weights[0] * found[-1]
        weights = np.where(kept, weights, 0.0)
    outputs, totals = fit.needs["drift"].outputs, [weights.sum(axis=1, keepdims=True)]
    for k, width in enumerate(fit.targets.widths):
        place, value = fit.steps.at(outputs[2 * k : 2 * k + 2], inputs, rows.size)
        column = np.where((place >= 0) & (place < width), place, width).astype(np.intp)
        totals.append(np.array([np.bincount(column, w * value, width + 1)[:-1] for w in weights]))
    return np.hstack(totals)
