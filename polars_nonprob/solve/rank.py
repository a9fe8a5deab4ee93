"""Which of a layout's columns the sample can estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.features import Feature
from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.predictors import linear, outside_cells
from polars_nonprob.data.recipes import Recipe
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


def reachable(solver: Solver, layout: Layout, model: str, means: Floats, known: Mask) -> Columns:
    """As `estimable`, for target `means` that are not the reference's.

    Among the `known` columns, some are expected to drop out, as their levels have no rows.
    """
    kept, relations = _relations(solver, layout, model)
    if (broken := np.abs(relations @ means) > 1e-6 * (np.abs(relations) @ np.abs(means) + 1)).any():
        raise _uncovered(layout, np.flatnonzero(~kept)[broken], model)
    _warn_of_dropped(layout, kept | known, model)
    return Columns(layout, np.flatnonzero(kept))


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
            "dropped_columns",
            f"These columns are constant, and were dropped from the {model}: "
            f"{listing(dropped, 10)}.",
        )
    return Columns(layout, np.flatnonzero(varies))


def unestimable(solver: Solver, chunk: Chunk) -> Mask:
    """The rows that break a relation by which some column was dropped, or lie in an empty cell."""
    beyond = np.zeros(chunk.size, bool)
    for layout, found in model_ranks(solver).items():
        for slot in layout.slots:
            if slot.cells is not None:
                beyond |= slot.unseen(chunk)
        for factor in layout.factors:
            if layout.answers or factor.binary:
                beyond |= chunk[factor] == len(factor.labels)
        if found.relations.size:
            mixed, limit = _mixed(found.relations)
            beyond |= np.abs(chunk[layout].times(mixed)[0]) > limit
    return beyond


def _mixed(relations: Floats) -> tuple[Floats, float]:
    """One combination that stands for all relations, as its weights never cancel, and its limit."""
    mixed = np.cos(np.arange(len(relations)))[None] @ relations
    return mixed, 1e-4 * float(np.abs(mixed).max())


def beyond_recipes(layout: Layout, relations: Floats) -> list[Recipe]:
    """Recipes that are not 0 in the rows that `unestimable` finds for one layout."""
    found = [outside_cells(slot) for slot in layout.slots if slot.cells is not None]
    for factor in layout.factors:
        if layout.answers or factor.binary:
            found.append(recipes.at_most(len(factor.labels), factor.recipe()))
    if relations.size:
        mixed, limit = _mixed(relations)
        gap = linear(Columns(layout), mixed)
        found.append(1 - recipes.at_most(gap, limit) * recipes.at_most(-limit, gap))
    return found


def kept_relations(solver: Solver, columns: Columns) -> Floats:
    """The relations by which a model dropped columns, if they were constant or collinear."""
    layout, none = columns.layout, np.zeros((0, columns.layout.width))
    if layout in _ranks(solver):
        return _ranks(solver)[layout].relations
    kept = np.isin(np.arange(layout.width), columns.positions)
    if kept.all():
        return none
    if len(layout.slots) == 1:
        # These are cells, so one combination marks all the empty ones.
        return (~kept)[None] * 1.0
    if layout.width >= max(solver.data.size["sample"], solver.tables.sample.rows):
        return none
    needed, relations = _relations(solver, layout, "model")
    return relations if (needed == kept).all() else none


def model_ranks(solver: Solver) -> dict[Layout, Rank]:
    """The ranks of the layouts on the fit's covariates. Later results may add other layouts."""
    covariates = {variable.source for variable in solver.data.inputs.covariates}

    def modelled(layout: Layout) -> bool:
        parts = (part for slot in layout.slots for part in slot.parts)
        read = (part if isinstance(part, Factor) else part.number for part in parts)
        return all(found.variable.source in covariates for found in read)

    return {layout: rank for layout, rank in list(_ranks(solver).items()) if modelled(layout)}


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
    kept, relations = _relations(solver, layout, model)
    if relations.size:
        _require_in_reference(solver, layout, relations, np.flatnonzero(~kept), model)
    _warn_of_dropped(layout, kept, model)
    return Rank(Columns(layout, np.flatnonzero(kept)), relations)


def _relations(solver: Solver, layout: Layout, model: str) -> tuple[Mask, Floats]:
    rows = max(solver.data.size["sample"], solver.tables.sample.rows)
    if layout.width >= rows:
        penalised = {"outcome model": "mass_impute", "selection model": "ipw"}.get(model)
        other = f" Or let {penalised}(penalty='lasso') choose among them." if penalised else ""
        raise InputError(
            f"The {model} has {layout.width:,} columns, and the sample only {rows:,.0f} rows. It "
            f"needs more rows than columns: use fewer terms, or merge levels.{other}"
        )
    metric = solver.layout_moments(layout).metric
    kept = independent(metric)
    relations = np.eye(layout.width)[~kept] if not kept.all() else np.zeros((0, layout.width))
    if not kept.any():
        raise InputError(f"Every column of the {model} is 0. Give it an intercept or other terms.")
    if relations.size:
        explained = np.linalg.solve(metric[np.ix_(kept, kept)], metric[np.ix_(kept, ~kept)])
        relations[:, kept] = -explained.T
    return kept, relations


def _warn_of_dropped(layout: Layout, kept: Mask, model: str) -> None:
    silent = kept if kept.all() else kept | _repeated(layout)
    dropped = [layout.names[k] for k in np.flatnonzero(~silent)]
    dropped += [slot.term for slot in layout.slots if not slot.width]
    if dropped:
        warn(
            "dropped_columns",
            f"These columns are constant or collinear, and were dropped from the {model}: "
            f"{listing(dropped, 10)}.",
        )


def _repeated(layout: Layout) -> Mask:
    """The columns that earlier ones explain whatever the rows, as where crosses share a factor."""
    if all(len(slot.parts) < 2 for slot in layout.slots):
        return np.zeros(layout.width, bool)
    levels: dict[Factor, Integers] = {}
    products: dict[frozenset[Feature], int] = {}
    product = np.zeros(layout.width, np.int64)
    for k, (slot, own) in enumerate(layout.columns):
        codes = [*own, *(factor.code(1) for factor in slot.binary)]
        for factor, code in zip(slot.factors + slot.binary, codes, strict=True):
            if factor not in levels:
                levels[factor] = np.full(layout.width, -1)
            levels[factor][k] = code
        numbers = frozenset(feature for feature in slot.features if not feature.binary)
        product[k] = products.setdefault(numbers, len(products))
    # The correlations, about 0, if every combination of levels were equally common.
    metric = np.equal.outer(product, product).astype(np.float64)
    for factor, level in levels.items():
        used = np.flatnonzero(level >= 0)
        count = len(factor.labels)
        metric[used] /= np.sqrt(count)
        metric[:, used] /= np.sqrt(count)
        metric[np.ix_(used, used)] *= count * np.equal.outer(level[used], level[used])
    return ~independent(metric)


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
        raise _uncovered(layout, dropped[broken], model)


def _uncovered(layout: Layout, positions: Integers, model: str) -> InputError:
    names = [layout.names[k] for k in positions]
    return InputError(
        f"The columns {listing(names)} of the {model} are constant or collinear in the sample "
        "but not in the reference: part of the population has values or combinations of "
        "levels that no sample row has. Merge levels, drop the term, or filter the reference "
        "to the population that the sample covers."
    )


def _described(layout: Layout, model: str) -> str:
    if layout.answers is None:
        return model
    return f"{model} of those who answered {listing(part.name for part in layout.answers.parts)}"
