"""A survey's design as arrays: stages of sampling units, or replicate weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.query import WEIGHT
from polars_nonprob.data.references import DesignColumns, Lonely
from polars_nonprob.data.survey_margins import SurveyMargins, survey_margins
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, counted, listing
from polars_nonprob.kernels.jit import Floats, Hashes, Integers, Mask


@dataclass(frozen=True)
class Stage:
    """One stage of sampling: units drawn within groups.

    The groups are the strata at the first stage, and the units of the stage before at later
    ones. Units are numbered group by group.

    Attributes
    ----------
    unit : (rows,)
        Each row's unit.
    group : (units,)
        Each unit's group.
    size : (groups,)
        The units drawn in each group.
    factor : (groups,)
        What multiplies the group's with-replacement variance: its own 1 − f, the sampling
        fractions of earlier stages, and any allowance for lonely strata.
    centred : (groups,)
        Groups of one unit that are compared with the mean of all units.
    named
        Whether the units have ids. Otherwise they are the rows.
    """

    unit: Integers
    group: Integers
    size: Integers
    factor: Floats
    centred: Mask
    named: bool


@dataclass(frozen=True)
class Design:
    """The rows of a survey, which may be fewer cells in its table.

    Attributes
    ----------
    cell : (rows,)
        Each row's position in the table, or −1 for a row that only holds its place in the design.
    weight : (rows,)
        Design weights.
    replicates : (replicates, rows)
        The survey's own replicate weights, if it has them instead of stages.
    factors : (replicates,)
        The factor of each replicate's squared deviation.
    margins
        What the weights of the stages were calibrated to. Replicate weights allow for it already.
    """

    cell: Integers
    cells: int
    weight: Floats
    stages: tuple[Stage, ...]
    replicates: Floats | None = None
    factors: Floats | None = None
    margins: SurveyMargins | None = None

    def by_cell(self, weights: Floats) -> Floats:
        """Sum (replicates, rows) weights to (replicates, cells)."""
        return np.array([np.bincount(self.cell + 1, row, self.cells + 1)[1:] for row in weights])

    @property
    def degrees(self) -> int:
        """The degrees of freedom: first-stage units less strata, or the replicates' rank less 1."""
        if self.replicates is None:
            return int(self.stages[0].group.size - self.stages[0].size.size)
        return int(np.linalg.matrix_rank(self.replicates @ self.replicates.T, hermitian=True)) - 1


def in_fixed_order(design: Design, keys: Hashes) -> Design:
    """Number units that have no id by their values, so that row order cannot change a draw."""
    if not design.stages or design.stages[-1].named:
        return design
    stage = design.stages[-1]
    key = np.zeros(stage.group.size, np.uint64)
    np.maximum.at(key, stage.unit[design.cell >= 0], keys[design.cell[design.cell >= 0]])
    ties = [] if design.margins is None else [np.bincount(stage.unit, design.margins.keys)]
    order = np.lexsort((*ties, np.bincount(stage.unit, design.weight), key, stage.group))
    ordered = replace(stage, unit=np.argsort(order)[stage.unit])
    return replace(design, stages=(*design.stages[:-1], ordered))


def design_expressions(columns: DesignColumns, scale: float) -> list[pl.Expr]:
    """The design's columns, under the names that `build_design` reads."""
    keys = {"stratum": columns.strata, "cluster": columns.clusters}
    amounts = {"fpc": columns.fpc, "replicate": columns.replicates}
    return [v.expr.alias(f"{k}{i}") for k, found in keys.items() for i, v in enumerate(found)] + [
        (v.expr.cast(pl.Float64) * (scale if k == "replicate" else 1)).alias(f"{k}{i}")
        for k, found in amounts.items()
        for i, v in enumerate(found)
    ]


def build_design(
    frame: pl.DataFrame, columns: DesignColumns, lonely: Lonely, cell: Integers, cells: int
) -> Design:
    """Arrange the design of the survey in `frame`."""
    weight = frame.get_column(WEIGHT).to_numpy()
    if columns.replicates:
        return _shipped(frame, columns, cell, cells)
    # Without clusters, a row of weight 0 was not drawn. With them, its cluster still was.
    drawn = np.ones(weight.size, bool) if columns.clusters else weight > 0
    if not drawn.all():
        frame, cell, weight = frame.filter(pl.Series(drawn)), cell[drawn], weight[drawn]
    group = np.zeros(weight.size, np.int64)
    for i, variable in enumerate(columns.strata):
        group = _nested(group, _ranks(frame.get_column(f"stratum{i}"), variable))
    names = [f"stratum{i}" for i in range(len(columns.strata))]
    stages, reach = [], np.ones(group.max() + 1)
    for k in range(min(len(columns.fpc) + 1, max(len(columns.clusters), len(columns.fpc), 1))):
        clustered = k < len(columns.clusters)
        if clustered:
            within = _ranks(frame.get_column(f"cluster{k}"), columns.clusters[k])
        else:
            within = np.arange(weight.size)
        unit = _nested(group, within)
        parent = np.empty(unit.max() + 1, np.int64)
        parent[unit] = group
        if k and not clustered:
            # Rows of weight 0 are not units of their own, unless nothing else holds the cluster.
            unit, parent = _without_empty(unit, parent, weight)
        size = np.bincount(parent)
        fraction = np.zeros(size.size)
        if k < len(columns.fpc):
            fraction = size / _population(frame.get_column(f"fpc{k}"), columns.fpc[k], group, size)
        factor = reach * (1 - fraction)
        alone = (size == 1) & (factor > 0)
        if alone.any():
            where = _places(frame, names, group, alone)
            factor = for_lonely(factor, alone, lonely, where, k, clustered)
        centred = alone & (lonely == "center")
        factor = np.where((size > 1) | centred, factor, 0.0)
        stages.append(Stage(unit, parent, size, factor, centred, clustered))
        group, reach, names = unit, (reach * fraction)[parent], [*names, f"cluster{k}"]
    terms = columns.calibrated
    margins = None if terms is None else survey_margins(frame, terms, weight)
    return Design(cell, cells, weight, tuple(stages), margins=margins)


def _ranks(series: pl.Series, variable: Variable) -> Integers:
    """Number the values in an order that does not depend on the order of the rows."""
    series = series.fill_nan(None) if series.dtype.is_float() else series
    if series.has_nulls():
        raise InputError(
            f"The design column {variable.name!r} is null in {counted(series.null_count(), 'row')} "
            "of the reference. Every row needs its stratum and cluster: fill or remove them."
        )
    if isinstance(series.dtype, pl.Categorical | pl.Enum):
        series = series.cast(pl.String)
    return series.rank("dense").to_numpy().astype(np.int64) - 1


def _nested(outer: Integers, inner: Integers) -> Integers:
    return np.unique(outer * (inner.max() + 1) + inner, return_inverse=True)[1]


def _without_empty(unit: Integers, parent: Integers, weight: Floats) -> tuple[Integers, Integers]:
    """Merge each row of weight 0 into the heaviest row of its group."""
    order = np.lexsort((weight, parent[unit]))
    heaviest = np.empty(parent.max() + 1, np.int64)
    heaviest[parent[unit][order]] = unit[order]
    kept, merged = np.unique(
        np.where(weight > 0, unit, heaviest[parent[unit]]), return_inverse=True
    )
    return merged, parent[kept]


def _population(series: pl.Series, variable: Variable, group: Integers, size: Integers) -> Floats:
    values = series.to_numpy()
    counts = np.empty(size.size)
    counts[group] = values
    if (wrong := ~(values >= size[group])).any():
        raise InputError(
            f"fpc: {variable.name!r} is null or below the number of units drawn in "
            f"{counted(wrong.sum(), 'row')}: {listing(np.unique(values[wrong]).tolist())}. Give "
            "population counts, not sampling fractions."
        )
    if (wrong := values != counts[group]).any():
        raise InputError(
            f"fpc: {variable.name!r} varies within a stratum or cluster, in "
            f"{counted(wrong.sum(), 'row')}: {listing(np.unique(values[wrong]).tolist())}. Give "
            "each row the population count of its stratum, or at later stages of its cluster."
        )
    return counts


def _places(frame: pl.DataFrame, names: list[str], group: Integers, chosen: Mask) -> list[Any]:
    """The design's own labels of the chosen groups."""
    if not names:
        return ["the whole survey"]
    rows = frame.select(names)[np.unique(group, return_index=True)[1][chosen]].rows()
    return [row[0] if len(row) == 1 else row for row in rows]


def for_lonely(
    factor: Floats, alone: Mask, lonely: Lonely, where: list[Any], stage: int, clustered: bool
) -> Floats:
    """The groups' factors with the allowance for those that are `alone`, or the refusal."""
    unit = "cluster" if clustered else "row"
    if lonely == "error" or (lonely == "average" and alone.all()):
        place = "strata" if stage == 0 else f"clusters of stage {stage}"
        raise InputError(
            f"These {place} have a single {unit}, so their variance cannot be estimated: "
            f"{listing(where)}. Merge them with others, or set lonely= to 'certainty', 'center' "
            f"or{', if some have more,' if alone.all() else ''} 'average'."
        )
    return factor / (1 - alone.mean()) if lonely == "average" else factor


def _shipped(frame: pl.DataFrame, columns: DesignColumns, cell: Integers, cells: int) -> Design:
    weight = frame.get_column(WEIGHT).to_numpy()
    replicates = np.empty((len(columns.replicates), weight.size))
    for i, variable in enumerate(columns.replicates):
        replicates[i] = values = frame.get_column(f"replicate{i}").to_numpy()
        if (wrong := ~((values >= 0) & (values < np.inf))).any():
            raise InputError(
                f"The replicate weight {variable.name!r} is null, negative or infinite in "
                f"{counted(wrong.sum(), 'row')}: {listing(np.unique(values[wrong]).tolist())}. "
                "Give 0 for a row that a replicate leaves out."
            )
        if (wrong := (values > 0) & (weight == 0)).any():
            raise InputError(
                f"The replicate weight {variable.name!r} is positive in "
                f"{counted(wrong.sum(), 'row')} whose main weight is 0. Set it to 0 there."
            )
    ratio = float(np.median(replicates.sum(axis=1)) / weight.sum())
    if not 0.7 < ratio < 1.4:
        raise InputError(
            f"The replicate weights sum to {ratio:.3g} times the main weights. If they are "
            f"multipliers, multiply each by {columns.weights.name!r}."
        )
    if columns.calibrated is not None:
        margins = survey_margins(frame, columns.calibrated, weight)
        replicates = np.array([margins.restored(weights) for weights in replicates])
    return Design(cell, cells, weight, (), replicates, np.array(columns.factors))
