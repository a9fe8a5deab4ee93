"""Shifting each area's predictions on the scale of the link, until they meet its known result."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.dataset import Dataset
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.threads import on_callers_thread
from polars_nonprob.data.variables import unreadable
from polars_nonprob.errors import ConvergenceError, InputError, listing, suggestion, warn
from polars_nonprob.kernels.jit import Floats, Integers, Mask
from polars_nonprob.methods.mrp.cells import adding
from polars_nonprob.methods.mrp.design import Grouping, radix
from polars_nonprob.methods.mrp.known import Form, Known
from polars_nonprob.methods.mrp.observed import Target
from polars_nonprob.methods.mrp.prediction import Predictor, Shifts
from polars_nonprob.methods.mrp.structure import grouping_of
from polars_nonprob.solve.solver import Solver

_LONGEST_STEP = 1.5
# Published shares are rounded, so they may miss 1 by this much.
_ROUNDING = 0.02


def read(known: Known, form: Form, target: Target, data: Dataset) -> Shifts:
    """The known means of each area, before anything is shifted."""
    try:
        frame = on_callers_thread(known.frame.lazy().collect)
    except (pl.exceptions.PolarsError, OSError) as error:
        raise unreadable(error, "known frame") from error
    columns = {series.name: labels.as_list(series.alias("")) for series in frame}
    factors: Any = [
        data.covariate(v, data.base) if v in data.inputs.covariates else data.column(v, "reference")
        for v in known.keys
    ]
    areas, names = None, ["the population"] * frame.height
    area, present = np.zeros(frame.height, np.int64), np.ones(1, bool)
    if factors:
        areas = grouping_of(factors, data)
        codes = [[f.code(value) for value in columns[f.name]] for f in factors]
        area = areas.find(np.ravel_multi_index(np.array(codes, np.int64), radix(factors)))  # type: ignore[arg-type]
        names = [
            ", ".join(map(labels.label, key))
            for key in zip(*(columns[f.name] for f in factors), strict=True)
        ]
        present = data.base.tables.reference.sum(partial(_units, areas)) > 0
        _review_areas(areas, area, present, names)
    elif not frame.height:
        warn("unknown_areas", "known has no row, so the estimates are not shifted.")
    rows = np.flatnonzero(present[area])
    values = np.array(
        [[np.nan if x is None else float(x) for x in columns[n]] for n in form.values]
    ).T[rows]
    table = _Table(target, area[rows], [names[k] for k in rows], len(present))
    if target.factor is None:
        means = table.of_numbers(values[:, 0])
    else:
        levels = [[columns[form.level][k]] for k in rows] if form.level else [form.values]
        means = table.of_levels(target.factor, levels, values)
    shape = len(means), target.family.predictors
    return Shifts(areas, means, np.zeros((1, *shape)), np.zeros((*shape, means.shape[1])))


def _units(areas: Grouping, chunk: Chunk) -> Floats:
    return np.bincount(chunk[areas], chunk.count[0], areas.count + 1)


def _review_areas(areas: Grouping, area: Integers, present: Mask, names: list[str]) -> None:
    foreign = list(dict.fromkeys(names[k] for k in np.flatnonzero(~present[area])))
    lacking = np.setdiff1d(np.flatnonzero(present), area)
    if not lacking.size:
        return
    codes = zip(*(own[lacking] for own in areas.codes), strict=True)
    left = [", ".join(f.labels[c] for f, c in zip(areas.factors, k, strict=True)) for k in codes]
    if foreign:
        raise InputError(
            f"known has values of {areas.name!r} that the reference lacks: {listing(foreign)}, and "
            f"lacks {listing(left)}.{labels.near_misses(foreign, left)} Recode them, or filter "
            "their rows out."
        )
    warn(
        "unknown_areas",
        f"known lacks these values of {areas.name!r}: {listing(left)}. Their estimates are not "
        "shifted. To confirm that, give them a row of nulls.",
    )


class _Table:
    """Puts the rows of the known frame into an array of areas by outputs."""

    def __init__(self, target: Target, area: Integers, names: list[str], count: int) -> None:
        self.target, self.area, self.names, self.count = target, area, names, count

    def refuse(self, rows: Mask, fault: str) -> NoReturn:
        shown = listing(dict.fromkeys(self.names[k] for k in np.flatnonzero(rows)))
        raise InputError(f"known: the results of {self.target.subject.name!r} for {shown} {fault}.")

    def _require_once(self, places: Integers) -> None:
        if (repeated := np.bincount(places)[places] > 1).any():
            self.refuse(
                repeated,
                "are given more than once. Give each area one result, and name the areas' columns "
                "as the reference does",
            )

    def of_numbers(self, values: Floats) -> Floats:
        name = self.target.family.name
        self._require_once(self.area)
        if name == "binomial" and (wrong := (values < 0) | (values > 1)).any():
            self.refuse(wrong, "are not between 0 and 1. Give shares as fractions")
        if (wrong := np.isinf(values) | ((values < 0) & (name == "poisson"))).any():
            self.refuse(wrong, "are infinite, or negative for a count. Give each area's mean")
        means = np.full((self.count, 1), np.nan)
        means[self.area, 0] = values
        return np.hstack([1 - means, means]) if name == "binomial" else means

    def of_levels(self, factor: Factor, levels: list[Any], values: Floats) -> Floats:
        count = len(factor.labels)
        listed = np.array([[factor.code(v) for v in row] for row in levels], np.int64)
        codes = np.broadcast_to(listed.reshape(-1, values.shape[1]), values.shape)
        if (foreign := (codes == count) & (values > 0)).any():
            given = np.broadcast_to(np.array(levels, object), values.shape)[foreign]
            names = list(dict.fromkeys(map(labels.label, given)))
            raise InputError(
                f"known has shares of {listing(names)}, which nobody in the sample gave as "
                f"{factor.name!r}.{suggestion(names[0], factor.labels)} Merge them with another "
                "level in both, or leave them out and divide the other shares by their sum."
            )
        if absent := [
            name for k, name in enumerate(factor.labels) if codes.size and k not in codes
        ]:
            raise InputError(
                f"known lacks the levels {listing(absent)} of {factor.name!r}. Give their shares "
                "too, or make them null in the sample and pass target_nulls='skip'."
            )
        if values.shape[1] == 1:
            self._require_once(
                np.where(
                    codes[:, 0] < count,
                    self.area * count + codes[:, 0],
                    self.count * count + np.arange(len(codes)),
                )
            )
        else:
            self._require_once(self.area)
        shares = np.zeros((self.count, count + 1))
        np.add.at(shares, (self.area[:, None], codes), np.nan_to_num(values, nan=0.0))
        given = np.bincount(self.area, (~np.isnan(values)).any(axis=1), self.count) > 0
        total = shares.sum(axis=1)
        off = np.minimum(np.abs(total - 1), np.abs(total / 100 - 1)) > _ROUNDING + 1e-9
        if (wrong := given & (off | (shares < 0).any(axis=1))).any():
            self.refuse(
                wrong[self.area],
                f"are not shares that sum to 1 or 100: the first sum is {total[wrong][0]:.4g}. "
                "Divide each area's by their sum",
            )
        return shares[:, :-1] / np.where(given, total, np.nan)[:, None]


def _sums(predictor: Predictor, replicate: int, chunk: Chunk) -> tuple[Floats, Floats, Floats]:
    assert predictor.shifts is not None
    weight = chunk.weight[replicate % len(chunk.weight)]
    add = adding(predictor.shifts.area(chunk), len(predictor.shifts.known), weight)
    means, slopes = predictor.at(chunk, replicate)
    return add @ np.ones((chunk.size, 1)), add @ means, add @ slopes.reshape(chunk.size, -1)


def shifted(predictor: Predictor, start: Shifts, solver: Solver, target: Target) -> Predictor:
    """Newton's method in all areas at once, with a pass over the reference for each step."""
    family, known = target.family, start.known
    values, inverse = np.repeat(start.values, len(predictor.theta), axis=0), start.inverse.copy()
    predictor = replace(predictor, shifts=Shifts(start.areas, known, values, inverse))
    size = (
        1.0
        if family.outputs > 1
        else np.abs(known) + (target.unit if target.plain is not None else 1e-5)
    )
    for k in np.flatnonzero(np.isfinite(predictor.theta).all(axis=1)).tolist():
        for count in range(100):
            units, totals, slopes = solver.tables.reference.sum(partial(_sums, predictor, k))
            used, means = (units[:, 0] > 0) & ~np.isnan(known[:, 0]), totals / units
            slopes = slopes.reshape(len(known), family.outputs, -1)
            inverse[used] = np.linalg.pinv(slopes[used], 1e-10)
            moving = used & ~(np.abs(known - means) <= 1e-11 * size).all(axis=1)
            if not moving.any():
                break
            if count and family.outputs > 1:
                step = np.einsum("aij,aj->ai", inverse[moving], (known * units - totals)[moving])
                step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
            else:
                step = family.link(known[moving]) - family.link(means[moving])
            values[k, moving] += step
        else:
            if solver.full is solver:
                where = np.array(start.areas.labels)[moving[:-1]].tolist() if start.areas else "all"
                raise ConvergenceError(
                    f"known: no shift gives {target.subject.name!r} its result in "
                    f"{listing(where)}. Check these results, or make them null."
                )
            solver.failed[k], values[k] = True, np.nan
    return predictor
