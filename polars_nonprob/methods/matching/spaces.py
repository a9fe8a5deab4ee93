"""Spaces in which rows are matched: covariates under a distance, or predictions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.covariates import Covariate, Factor
from polars_nonprob.data.groups import Groups, Reader, encoded
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.matching.search import Metric, Points
from polars_nonprob.models.curves import Curve
from polars_nonprob.solve.solver import Solver

_EPSILON = 4e-16


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the rows of one source lie.

    Attributes
    ----------
    keys
        Rows with equal keys are one point.
    coordinates
        Gives (replicates or 1, dimensions, rows).
    """

    keys: RowKeys
    coordinates: Reader
    strata: RowKeys | None

    def points(self, groups: Groups, table: Table) -> list[Points]:
        """The groups as points: in each replicate, or once if they never move."""
        stratum = (
            None if self.strata is None else groups.first(table, partial(encoded, self.strata))
        )
        return [Points(at.T, stratum) for at in groups.first(table, self.coordinates)]

    def of_chunk(self, chunk: Chunk) -> Points:
        """A chunk's rows as points, under the full fit."""
        stratum = None if self.strata is None else chunk[self.strata]
        return Points(np.nan_to_num(self.coordinates(chunk)[0].T, posinf=0, neginf=0), stratum)


@dataclass(frozen=True, eq=False)
class Space:
    """Where queries and donors lie, and how far apart."""

    queries: Placement
    donors: Placement
    metric: Metric
    dimensions: int


def _ingredients(columns: Columns) -> list[Covariate]:
    slots = dict.fromkeys(columns.layout.columns[position][0] for position in columns.positions)
    parts = [p if isinstance(p, Factor) else p.number for slot in slots for p in slot.parts]
    return list(dict.fromkeys(parts))


def point_keys(columns: Columns, strata: RowKeys | None) -> RowKeys:
    """Keys that are equal where the columns and the strata are."""
    return RowKeys([*_ingredients(columns), *(strata.parts if strata else ())])


def _projected(layout: Layout, matrix: Floats, chunk: Chunk) -> Floats:
    x = chunk[layout]
    return (x.times(matrix.T) if matrix.shape[1] < 16 else (x.to_dense() @ matrix).T)[None]


def covariate_space(
    solver: Solver, columns: Columns, distance: str, strata: RowKeys | None
) -> Space:
    """The space of the user's model columns."""
    layout = columns.layout
    slots = [layout.columns[position][0] for position in columns.positions]
    kept = columns.positions[[bool(slot.parts) for slot in slots]]
    matrix = np.linalg.inv(to_user(layout))[:, kept]
    moments = solver.layout_moments(layout)
    spread = matrix.T @ moments.mean
    if not layout.slots[0].parts:
        # The intercept's row only shifts all points, and at a cost in precision.
        matrix[0] = 0
    centred = moments.metric - np.outer(moments.mean, moments.mean)
    covariance = matrix.T @ centred @ matrix
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    sd[sd == 0] = 1
    scaling = np.eye(kept.size)
    if distance == "standardized":
        scaling = np.diag(1 / sd)
    elif distance == "mahalanobis":
        values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        scaling = (vectors / sd[:, None])[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
    elif distance == "gower":
        scaling = _gower(layout, kept)
    # A value is known to its last digit, however much of it is an offset.
    rounding = _EPSILON * float(((np.abs(spread) + 4 * sd) @ np.abs(scaling)).sum())
    matrix = matrix @ scaling if scaling.size else np.zeros((layout.width, 1))
    placement = Placement(point_keys(columns, strata), partial(_projected, layout, matrix), strata)
    return Space(
        placement, placement, Metric(1 if distance == "gower" else 2, rounding), matrix.shape[1]
    )


def _gower(layout: Layout, kept: Floats) -> Floats:
    """Under L1, unequal levels differ by 1 if every level, the baseline too, has a dummy of ½."""
    slots = [layout.columns[position][0] for position in kept]
    blocks = []
    for slot in dict.fromkeys(slots):
        own = np.eye(kept.size)[:, [other is slot for other in slots]]
        if slot.factors:
            whole = own.shape[1] == len(slot.factors[0].labels)
            blocks.append(own / 2 if whole else np.column_stack([own, own.sum(axis=1)]) / 2)
        else:
            ranges = slot.features[0].number.moments.values()
            width = max(m.high for m in ranges) - min(m.low for m in ranges)
            blocks.append(own if slot.features[0].flag else own / (width or 1.0))
    return np.hstack(blocks) / len({slot.term for slot in slots}) if blocks else np.zeros((0, 0))


def _values(curve: Curve, chunk: Chunk) -> Floats:
    return curve.at(chunk).value[:, None]


def on_a_line(keys: RowKeys, curve: Curve, strata: RowKeys | None) -> Placement:
    """Rows placed by the value of a curve."""
    return Placement(keys, partial(_values, curve), strata)
