"""The balance table: means of columns in the reference, and in the sample before and after."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.dataset import View
from polars_nonprob.data.layout import Layout
from polars_nonprob.data.table import Chunk, Table, ones
from polars_nonprob.data.terms import Product, Terms, TermsLike
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import InputError
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.rows.outputs import require_weights
from polars_nonprob.solve.solver import Solver

_NUMBERS = ("reference", "unweighted", "weighted", "smd_before", "smd_after", "total_difference")
# If a table would exceed the limit on columns, it leaves out groupings of more levels than this.
_MOST_AREAS = 1_000


class OwnTargets(ABC):
    """An estimator whose weights may aim at other totals than the reference's."""

    @abstractmethod
    def target_change(self, solver: Solver, layout: Layout) -> Floats:
        """Its targets less the reference's totals."""


def balance(analysis: Analysis, given: TermsLike | None) -> Frame:
    """One row for each number and each level, the baseline included."""
    terms = compared_terms(analysis, given, "balance()")
    schema = {"term": pl.String, **dict.fromkeys(_NUMBERS, pl.Float64)}
    return analysis.frame(schema, partial(_build, terms))


def compared_terms(analysis: Analysis, given: TermsLike | None, result: str) -> Terms:
    """The terms to compare the sources on: the fit's own, or others that both sources have."""
    if analysis.weights:
        require_weights(analysis, result)
    terms = analysis.estimator.terms if given is None else analysis.inputs.resolve(given, "terms")
    analysis.inputs.require_in_reference(terms, "terms")
    return Terms(terms.products, intercept=True)


def compared_view(solution: Solution, terms: Terms) -> View:
    """The tables with the variables of `terms`."""
    return solution.data.view(dict.fromkeys(solution.data.inputs.given, terms.variables))


class Comparison(NamedTuple):
    """The numeric columns of the table, for all of a layout's but its first, and their SDs."""

    layout: Layout
    columns: dict[str, Floats]
    spread: Floats


def _build(terms: Terms, solution: Solution) -> pl.DataFrame:
    found = compared(terms, solution)
    return pl.DataFrame(
        {"term": pl.Series(found.layout.names[1:], dtype=pl.String), **found.columns}
    )


def compared(terms: Terms, solution: Solution) -> Comparison:
    """Compare the sources on some terms."""
    view = compared_view(solution, terms)
    try:
        layout = solution.data.layout(terms, view, every_level=True)
    except InputError:
        if (shown := _without_areas(terms, solution)) == terms:
            raise
        layout = solution.data.layout(shown, view, every_level=True)
    conversion = to_user(layout)
    # Each column here is one of the user's, scaled and perhaps shifted. Column 0 is the constant.
    scale = 1 / np.diag(conversion)[1:]
    shift = -conversion[0, 1:] * scale
    size, reference, spread = _moments(view.tables.reference, layout, None)
    _, before, own_spread = _moments(view.tables.sample, layout, None)
    total, after = np.nan, np.full_like(before, np.nan)
    if solution.weight is not None:
        total, after, _ = _moments(view.tables.sample, layout, solution.weight)
    dummy = np.array([not slot.features for slot, _ in layout.columns[1:]], bool)
    if isinstance(solution.estimator, OwnTargets):
        reference = reference + solution.estimator.target_change(solution.solver, layout)[1:] / size
        reference = np.where(dummy & (reference < 1e-15), 0.0, reference)
    binomial = np.sqrt(np.maximum(reference * (1 - reference), 0))
    spread = np.where(dummy, binomial, own_spread if view.totals else spread)
    spread = np.where(spread > 1e-7, spread, np.where(own_spread > 1e-7, own_spread, np.nan))
    means = [mean * scale + shift for mean in (reference, before, after)]
    unit = solution.data.shown_unit
    numbers = (
        *means,
        (before - reference) / spread,
        (after - reference) / spread,
        ((total * after - size * reference) * scale + (total - size) * shift) / unit,
    )
    return Comparison(layout, dict(zip(_NUMBERS, numbers, strict=True)), spread * scale)


def _without_areas(terms: Terms, solution: Solution) -> Terms:
    """The terms without those of very many levels, which the model gave no columns either."""
    data = solution.data

    def levels(product: Product) -> int:
        found = (data.covariate(variable, data.base) for variable in product if variable.any_levels)
        return math.prod(len(factor.labels) for factor in found if isinstance(factor, Factor))

    return Terms(tuple(p for p in terms.products if levels(p) <= _MOST_AREAS), terms.intercept)


def _moments(table: Table, layout: Layout, weight: Curve | None) -> tuple[float, Floats, Floats]:
    """The total weight, and each column's mean and standard deviation."""
    first, second = table.sum(partial(_powers, layout, weight))
    mean = first[1:] / first[0]
    return first[0], mean, np.sqrt(np.maximum(second[1:] / first[0] - mean**2, 0))


def _powers(layout: Layout, weight: Curve | None, chunk: Chunk) -> tuple[Floats, Floats]:
    x, factor = chunk[layout], ones(chunk.size) if weight is None else weight.at(chunk).value
    return x.gradient(chunk.count, factor)[0], x.squared().gradient(chunk.count, factor)[0]
