"""The frame of matches."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.answers import Answers
from polars_nonprob.data.groups import Directory
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.variables import Frame, Side
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.methods.matching.matches import Matches
from polars_nonprob.methods.matching.random_ties import RandomMatches, spans
from polars_nonprob.models.curves import Response
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.rows.reader import RowSource
from polars_nonprob.solve.solver import Solver

_SCHEMA = {
    "target": pl.String,
    "reference_row": pl.Int64,
    "donor_row": pl.Int64,
    "distance": pl.Float64,
    "share": pl.Float64,
    "donors": pl.Int64,
}


#: Gives the donors of a response: with ties averaged, and if so asked with ties drawn.
_Donors = Callable[[Solver, Response], tuple[Matches, RandomMatches | None]]


def matches(analysis: Analysis, compact: bool, donors: _Donors) -> Frame:
    """One row for each target, reference row and donor, or group of equal donors."""

    def build(solution: Solution) -> pl.DataFrame:
        return pl.concat(_of(solution, donors, y, compact) for y in solution.numbers("matches()"))

    return analysis.frame(_SCHEMA, build)


def _located(
    solution: Solution, side: Side, directory: Directory, answers: Answers | None = None
) -> tuple[Integers, Integers, Floats]:
    """The number, point and weight of each row of a source that has a point."""
    start, found = 0, []
    for batch in RowSource.own(solution.data, side).batches():
        point = np.where(batch.chunk[answers] if answers else True, directory(batch.chunk), -1)
        rows = np.flatnonzero(batch.counted & (point >= 0))
        found.append((start + rows, point[rows], batch.chunk.count[0][rows]))
        start += batch.chunk.size
    rows, point, weight = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return rows, point, weight


def _of(solution: Solution, donors: _Donors, response: Response, compact: bool) -> pl.DataFrame:
    averaged, drawn = donors(solution.solver, response)
    source, found, shares = (
        drawn or averaged.neighbours,
        averaged.neighbours.found[0],
        averaged.shares[0],
    )
    assert found is not None and shares is not None
    entries: Any = (
        drawn.entries[0] if drawn else (found.query, found.point, shares.data, found.distance)
    )
    order = np.flatnonzero(entries[2] > 0)
    query, donor, share, distance = (
        array[order[np.argsort(entries[0][order], kind="stable")]] for array in entries
    )

    rows, point, _ = _located(solution, "reference", source.queries.directory)
    bounds = np.searchsorted(query, np.arange(source.queries.count + 1))
    guard = partial(require_memory, what="matches()", remedy="pass compact=True")
    guard(100 * np.diff(bounds)[point].sum())
    run, entry = spans(bounds[point], np.diff(bounds)[point])
    rows, donor, share, distance = rows[run], donor[entry], share[entry], distance[entry]

    numbers, point, weight = _located(solution, "sample", source.donors.directory, response.answers)
    order = np.argsort(point, kind="stable")
    bounds = np.searchsorted(point[order], np.arange(source.donors.count + 1))
    sizes, member = np.diff(bounds)[donor], bounds[donor]
    if not compact:
        guard(100 * sizes.sum())
        run, member = spans(member, sizes)
        share = share[run] * weight[order][member] / source.weight[0][donor[run]]
        rows, distance, sizes = rows[run], distance[run], np.ones(run.size, np.int64)
    columns = (rows, numbers[order][member], distance, share, sizes)
    frame = pl.DataFrame(dict(zip(list(_SCHEMA)[1:], columns, strict=True)))
    merged = frame.group_by("reference_row", "distance", "donor_row").agg(
        pl.sum("share"), pl.first("donors")
    )
    return merged.sort("reference_row", "distance", "donor_row").with_columns(
        target=pl.lit(response.name)
    )
