"""What the terms of a multilevel model turn out to be in the data, and whether it supports them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from polars_nonprob.data import labels
from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.dataset import Dataset
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import INTERCEPT, Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import InputError, listing, warn
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.methods.mrp import sparse_kernels as kernels
from polars_nonprob.methods.mrp.cells import Cells, summed
from polars_nonprob.methods.mrp.cholesky import Pattern
from polars_nonprob.methods.mrp.design import Design, Grouping, Rows, Term, combined, radix
from polars_nonprob.methods.mrp.notation import Varying
from polars_nonprob.solve.rank import independent, require_levels
from polars_nonprob.solve.solver import Solver

# Up to this many combinations, a cross has a level for each, even for those that no row has.
_SMALL = 1_000
# The most effects of a level that may be correlated.
_MOST_CORRELATED = 12


@dataclass(frozen=True, eq=False)
class Structure:
    """The fixed columns, their number of slots, the varying terms, and the keys of cells."""

    columns: Columns
    slots: int
    terms: list[Term]
    keys: RowKeys

    @classmethod
    def of(
        cls, solver: Solver, columns: Columns, varying: Sequence[Varying], keys: RowKeys
    ) -> Structure:
        """Find the levels and the slopes' columns."""
        data, groupings, terms = solver.data, dict[Any, Grouping](), []
        for given in varying:
            if (key := frozenset(given.factors)) not in groupings:
                factors: Any = [data.covariate(v, data.base) for v in given.factors]
                groupings[key] = grouping_of(factors, data)
            terms += _terms(solver, given, groupings[key])
        layout, kept = columns.layout, set(columns.positions.tolist())
        slots = sum(bool(s.factors or not s.features or s.start in kept) for s in layout.slots)
        return cls(columns, slots, terms, keys)

    def review(self) -> None:
        """Warn of levels that only the reference has."""
        for factor in dict.fromkeys(f for term in self.terms for f in term.grouping.factors):
            _warn_of_new_levels(factor)


def grouping_of(factors: Sequence[Factor], data: Dataset) -> Grouping:
    """The combinations of levels that either source has."""
    shape = [len(factor.labels) for factor in factors]
    if math.prod(radix(factors)) >= 2**63:
        raise InputError(
            f"{':'.join(f.name for f in factors)!r} has too many combinations of levels. Cross "
            "fewer factors."
        )
    if len(factors) == 1 or math.prod(shape) <= min(_SMALL, data.size["sample"]):
        every: Any = np.indices(shape).reshape(len(shape), -1)
        return Grouping(factors, np.ravel_multi_index(every, radix(factors)))
    keys, totals = [np.zeros(0, np.int64)], data.base.totals
    if totals and (cells := totals.cells(factors, [factor.name for factor in factors])):
        listed: Any = np.array(list(cells)).T
        keys[0] = np.ravel_multi_index(listed, radix(factors))
    for side, reading in data.base.readings.items():
        if all(side in factor.weights for factor in factors):
            for found in reading.table.map(partial(_present, factors)):
                keys.append(found)
                if sum(map(len, keys)) > 2 * len(keys[0]):
                    keys = [np.unique(np.concatenate(keys))]
    return Grouping(factors, np.unique(np.concatenate(keys)))


def _present(factors: Sequence[Factor], chunk: Chunk) -> Integers:
    return np.unique(combined(factors, chunk))


def _terms(solver: Solver, given: Varying, grouping: Grouping) -> list[Term]:
    if not given.effects.products:
        return [Term(grouping, (INTERCEPT,), None, np.eye(1), np.eye(1))]
    layout = solver.data.layout(given.effects)
    require_levels(layout, f"term {given}", both_ways=False)
    metric, conversion = solver.layout_moments(layout).metric, to_user(layout)
    flat = [layout.names[k] for k in np.flatnonzero(~independent(metric))]
    flat += [slot.term for slot in layout.slots if not slot.width]
    if layout.width == 1 and abs(metric[0, 0] - solver.layout_moments(layout).mean[0] ** 2) < 1e-12:
        flat = flat or layout.names
    if flat:
        raise InputError(
            f"In {given}, {listing(flat)} is constant or collinear in the sample, so it has no "
            "slope that could vary. Leave it out of that term."
        )
    if given.correlated and layout.width > 1:
        if layout.width > _MOST_CORRELATED:
            raise InputError(
                f"{given} has {layout.width:,} correlated effects in each level, and may have "
                f"{_MOST_CORRELATED}. Write || for independent ones, or cross the factors, as in "
                "(1 | a:b)."
            )
        return [Term(grouping, tuple(layout.names), layout, np.eye(layout.width), conversion)]
    # Independent effects are those of the user's own columns, which may be scaled but not shifted.
    found = []
    for name, mix in zip(layout.names, np.linalg.inv(conversion).T, strict=True):
        size = np.sqrt(mix @ metric @ mix)
        own = None if name == INTERCEPT else layout
        found.append(Term(grouping, (name,), own, mix[:, None] / size, np.eye(1) / size))
    return found


def _warn_of_new_levels(factor: Factor) -> None:
    seen, reference = factor.weights["sample"] > 0, factor.weights.get("reference")
    if reference is not None and (new := ~seen & (reference > 0)).any():
        names = [factor.labels[code] for code in np.flatnonzero(new)]
        near = labels.near_misses(names, [factor.labels[code] for code in np.flatnonzero(seen)])
        warn(
            "unsampled_levels",
            f"{factor.name!r} has levels in the reference that the sample lacks: {listing(names)}, "
            f"with {reference[new].sum() / reference.sum():.1%} of the population.{near} They get "
            "the mean of such levels, and the standard errors allow for that.",
        )


def pattern_of(design: Design, cells: Cells) -> Pattern:
    """The pairs of coefficients that share a cell or a level."""

    def linked(rows: Rows) -> list[Any]:
        starts = np.arange(len(rows.column) + 1) * design.feeds.size
        entries = np.ones(rows.column.size, bool), rows.column.ravel(), starts
        x = sparse.csr_array(entries, (len(rows.column), design.size))
        return [x.T.tocsr() @ x]

    (links,) = summed(linked(rows) for rows, _ in cells)
    own = design.mixing([np.ones((block.width, block.width)) for block in design.blocks])
    return Pattern.of(links + own, design.groups, design.fixed)


def require_variation(design: Design, cells: Cells, size: float) -> None:
    """Fail for a term whose SD the sample cannot tell from the fixed effects or the residuals."""
    family, predictor = design.family, design.family.regressed.start
    blocks = [block for block in design.blocks if block.predictor == predictor]
    fixed, (squares, totals, units) = design.regression(predictor), np.zeros((3, design.size))

    def crossed(rows: Rows, weight: Floats) -> list[Any]:
        for power, total in enumerate((units, totals, squares)):
            kernels.scores(rows.column, rows.value**power, design.feeds, weight, total)
        x = design.matrix(rows, np.sqrt(weight))
        return [x[:, fixed].T.tocsr() @ x]

    chosen = np.arange(family.predictors) == predictor
    (cross,) = summed(crossed(rows, np.outer(family.weight(sums), chosen)) for rows, sums in cells)
    inverse = np.linalg.pinv(cross[:, fixed].toarray(), 1e-14, hermitian=True)
    for block in blocks:
        levels, term = np.count_nonzero(block.of(units)[:, 0]), block.term
        within = block.of(squares - totals**2 / np.maximum(units, 1e-300)).sum(axis=0)
        for k, column in enumerate(term.columns):
            own, whole = (
                cross[:, block.of(np.arange(design.size))[:, k]],
                block.of(squares)[:, k].sum(),
            )
            if levels < 2:
                cause = "has a single level in the sample"
            elif whole - ((own @ own.T).toarray() * inverse).sum() < 1e-9 * whole:
                cause = "has no differences between levels that the terms of outcome= do not fit"
            elif levels >= size and family.name != "poisson":
                cause = "has a level for each row of the sample"
            elif k and term.columns[0] == INTERCEPT and within[k] < 1e-9 * whole:
                cause = "is a slope on a column that is constant within each level"
            else:
                continue
            raise InputError(
                f"The varying term {term.named(column)!r} {cause}, so its SD cannot be estimated. "
                "Leave it out, or use other levels."
            )


def means_of_totals(design: Design, data: Dataset) -> Floats | None:
    """The reference's mean of each coefficient's column, if it is only totals."""
    if (totals := data.base.totals) is None:
        return None
    (fixed,) = totals.table.gather(lambda chunk: [chunk[design.columns].to_dense()[0]])
    means = np.append(fixed, np.zeros(design.size - design.fixed))
    crosses = [slot.counted for slot in design.columns.layout.slots]
    counts = totals.counts([*crosses, *(term.grouping.factors for term in design.terms)])
    for block in design.blocks:
        grouping = block.term.grouping
        cells = counts[frozenset(grouping.factors)].over(grouping.factors).cells
        listed: Any = np.array(list(cells)).T
        levels = grouping.find(np.ravel_multi_index(listed, radix(grouping.factors)))
        np.add.at(means[block.span], levels, np.array(list(cells.values())) / totals.size)
    return means
