"""Which of a layout's columns the sample can estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import InputError, listing, warn
from polars_nonprob.kernels.jit import Floats, Integers, Mask
from polars_nonprob.solve.solver import Solver

# A column is collinear if earlier ones explain all but this share of its mean square.
_COLLINEAR = 1e-11
# Columns are scaled to a mean square near 1, or are dummies, so this is rounding.
_ZERO = 1e-24


@dataclass(frozen=True)
class Rank:
    """The columns kept, and for each dropped one a (width,) combination that is 0 on every row."""

    columns: Columns
    relations: Floats


def estimable(solver: Solver, layout: Layout, model: str) -> Columns:
    """The columns without those that are constant or collinear, which are named in a warning."""
    ranks = _ranks(solver)
    if layout not in ranks:
        ranks[layout] = _rank(solver.full, layout, model)
    return ranks[layout].columns


def candidates(solver: Solver, layout: Layout, model: str) -> Columns:
    """The columns that a penalty may choose from. They may outnumber the rows."""
    if layout.width < solver.data.size["sample"]:
        return estimable(solver, layout, model)
    moments = solver.layout_moments(layout)
    varies = (
        np.diag(moments.metric) - moments.mean**2 > _COLLINEAR * np.diag(moments.metric) + _ZERO
    )
    varies[0] |= not layout.slots[0].parts
    if dropped := [layout.names[k] for k in np.flatnonzero(~varies)]:
        warn(
            f"These columns are constant, and were dropped from the {model}: "
            f"{listing(dropped, 10)}."
        )
    return Columns(layout, np.flatnonzero(varies))


def unestimable(solver: Solver, chunk: Chunk) -> Mask:
    """The rows that break a relation by which some column was dropped, or lie in an empty cell."""
    beyond = np.zeros(chunk.size, bool)
    for layout, found in list(_ranks(solver).items()):
        for slot in layout.slots:
            if slot.cells is not None:
                beyond |= slot.unseen(chunk)
        for factor in layout.factors if layout.answers else ():
            beyond |= chunk[factor] == len(factor.labels)
        if found.relations.size:
            # One combination, with coefficients that never cancel, stands for all relations.
            mixed = np.cos(np.arange(len(found.relations)))[None] @ found.relations
            beyond |= np.abs(chunk[layout].times(mixed)[0]) > 1e-4 * np.abs(mixed).max()
    return beyond


def _ranks(solver: Solver) -> dict[Layout, Rank]:
    return solver.whole.once("ranks", lambda full: {})


def require_levels(layout: Layout, model: str, *, both_ways: bool) -> None:
    """Fail for levels that only the reference has, or with `both_ways` only the sample."""
    model = _described(layout, model)
    for factor in layout.factors:
        factor.require_in("sample", "reference", model)
        if both_ways:
            factor.require_in("reference", "sample", model)


def _rank(solver: Solver, layout: Layout, model: str) -> Rank:
    model = _described(layout, model)
    rows = max(solver.data.size["sample"], solver.tables.sample.rows)
    if layout.width >= rows:
        raise InputError(
            f"The {model} has {layout.width:,} columns, and the sample only {rows:,.0f} rows. It "
            "needs more rows than columns: use fewer terms, or a penalty=."
        )
    metric = solver.layout_moments(layout).metric
    kept = independent(metric)
    relations = np.eye(layout.width)[~kept] if not kept.all() else np.zeros((0, layout.width))
    if not kept.any():
        raise InputError(f"Every column of the {model} is 0. Give it an intercept or other terms.")
    if relations.size:
        explained = np.linalg.solve(metric[np.ix_(kept, kept)], metric[np.ix_(kept, ~kept)])
        relations[:, kept] = -explained.T
        _require_in_reference(solver, layout, relations, np.flatnonzero(~kept), model)
    dropped = [layout.names[k] for k in np.flatnonzero(~kept)]
    dropped += [slot.term for slot in layout.slots if not slot.width]
    if dropped:
        warn(
            f"These columns are constant or collinear, and were dropped from the {model}: "
            f"{listing(dropped, 10)}."
        )
    return Rank(Columns(layout, np.flatnonzero(kept)), relations)


def independent(metric: Floats) -> Mask:
    """The columns that earlier columns do not explain, given the mean of x xᵀ."""
    diagonal = np.diag(metric)
    floor = np.maximum(_COLLINEAR * diagonal, _ZERO)
    try:
        if (np.diag(np.linalg.cholesky(metric)) ** 2 > floor).all():
            return np.ones(diagonal.size, bool)
    except np.linalg.LinAlgError:
        pass
    lower, kept = np.zeros_like(metric), np.zeros(diagonal.size, bool)
    for j in range(diagonal.size):
        rest = metric[j:, j] - lower[j:, :j] @ lower[j, :j]
        if rest[0] > floor[j]:
            lower[j:, j], kept[j] = rest / np.sqrt(rest[0]), True
    return kept


def _require_in_reference(
    solver: Solver, layout: Layout, relations: Floats, dropped: Integers, model: str
) -> None:
    """Dropping a column is harmless only if the reference obeys the same relation."""
    metric = solver.layout_moments(layout, "reference").metric
    misfit = ((relations @ metric) * relations).sum(axis=1)
    size = 1e-3 + relations**2 @ np.diag(metric)
    if (broken := misfit > 100 * _COLLINEAR * size).any():
        names = [layout.names[k] for k in dropped[broken]]
        raise InputError(
            f"The columns {listing(names)} of the {model} are constant or collinear in the sample "
            "but not in the reference: part of the population has values or combinations of "
            "levels that no sample row has. Merge levels, drop the term, or filter the reference "
            "to the population that the sample covers."
        )


def _described(layout: Layout, model: str) -> str:
    if layout.answers is None:
        return model
    return f"{model} of those who answered {listing(part.name for part in layout.answers.parts)}"
