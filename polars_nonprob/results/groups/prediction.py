"""New rows, each with the predictions of its own group's fit."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from polars_nonprob.data.frames import as_frame
from polars_nonprob.data.variables import Frame, Schema, require_column, schema_of
from polars_nonprob.errors import InputError, listing
from polars_nonprob.results.groups.fits import Groups
from polars_nonprob.results.groups.held import Divided, Held, key_columns
from polars_nonprob.results.groups.results import (
    Asked,
    keyed_schema,
    of_kind,
    scattered,
)


def predict(groups: Groups, asked: Asked, schema: Schema) -> Frame:
    """The result of `Fit.predict`, whose `schema` lacks the keys that are computed."""
    kwargs = dict(asked.kwargs)
    given = as_frame(asked.args[0] if asked.args else kwargs.pop("frame"), "frame")
    own = Held(given, schema_of(given, "frame"), "frame")
    by = key_columns(groups.variables, own)
    for variable in (v for k, v in enumerate(groups.variables) if k not in by):
        for root in variable.roots or [variable.name]:
            require_column(root, own.schema, "frame, whose rows must name their group,")
    outputs = {name: dtype for name, dtype in schema.items() if name not in own.schema}
    keyed_schema(groups, outputs, "predict")
    keys = {name: dtype for name, dtype in groups.schema.items() if name not in schema}

    def batches(names: list[str]) -> Iterator[pl.DataFrame]:
        held = own if own.eager else Held(given, own.schema, "frame")
        held.read(groups.progress)
        rows = Divided(held, groups.found, by)
        if kwargs.get("unseen") != "null":
            _require_known(held, rows, groups)
        frames = [rows.frame(group) for group in range(groups.found.count)]
        if groups.engine is not None:
            frames = [frame.lazy().collect() for frame in frames]
        work = functools.partial(_predicted, frames, Asked("predict", (), kwargs, [*outputs]))
        parts = groups.numbered(work)
        # What is wrong with new rows is no failure of a fit, whatever on_failure says.
        for label, part in zip(groups.labels, parts, strict=True):
            if isinstance(part, InputError):
                raise InputError(f"In the group {label}: {part}")
        return scattered(groups, held, rows.split, outputs, parts, names)

    return of_kind(groups, {**keys, **schema}, batches, [] if own.eager else [given.lazy()])


def _predicted(frames: list[Frame], asked: Asked, fit: Any, group: int) -> Any:
    if isinstance(frame := frames[group], pl.DataFrame) and not frame.height:
        return None
    try:
        return replace(asked, args=(frame,))(fit, group)
    except InputError as error:
        return error


def _require_known(held: Held, rows: Divided, groups: Groups) -> None:
    """Fail if new rows, other than blank ones, are of a group that the sample did not have."""
    if not (unknown := rows.split.part == rows.split.count).any():
        return
    (blank,) = held.columns([pl.all_horizontal(pl.all().is_null())])
    if (unknown := unknown & ~blank.to_numpy()).any():
        columns = ([c.values[k] for k in c.codes[unknown]] for c in rows.columns.values())
        found = dict.fromkeys(k if len(k) > 1 else k[0] for k in zip(*columns, strict=True))
        raise InputError(
            f"The frame has groups of {listing(groups.schema)} that the fit has not seen: "
            f"{listing(found)}. Filter their rows out, or pass unseen='null'."
        )
