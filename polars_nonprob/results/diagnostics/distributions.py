"""Frames for judging a fit. Each is a few sums over rows, so it is small at any scale."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Covariate, Factor
from polars_nonprob.data.profile import Moments
from polars_nonprob.data.quantiles import table_quantiles
from polars_nonprob.data.size import LARGE
from polars_nonprob.data.table import Chunk, Table, ones
from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import OptionError
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve, Difference, Observed
from polars_nonprob.models.outcome.glm import response_moments
from polars_nonprob.models.overlap import curve_moments, curve_values, summarise
from polars_nonprob.options import checks
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.diagnostics.balance import compared_terms, compared_view
from polars_nonprob.results.rows.outputs import require_weights

_PERCENTILES = np.arange(1, 100) / 100


def _floats(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), pl.Float64)


def _histogram(
    table: Table, place: Callable[[Chunk], Any], bins: int, weight: Curve | None = None
) -> Floats:
    """Each bin's share of the table's weight."""
    totals = table.sum(partial(_binned, place, bins, weight))
    return totals / totals.sum()


def _binned(place: Callable[[Chunk], Any], bins: int, weight: Curve | None, chunk: Chunk) -> Floats:
    factor = ones(chunk.size) if weight is None else weight.at(chunk).value
    return np.bincount(place(chunk), (chunk.count * factor)[0], bins)


def _column(covariate: Covariate, chunk: Chunk) -> Any:
    return chunk[covariate].ravel()


def _around(read: Callable[[Chunk], Floats], points: Floats, chunk: Chunk) -> Any:
    """Bins between the points and at each, so that jumps of a distribution are seen whole."""
    values = read(chunk)
    return points.searchsorted(values, "left") + points.searchsorted(values, "right")


def _between(read: Callable[[Chunk], Floats], edges: Floats, chunk: Chunk) -> Any:
    return edges[1:-1].searchsorted(read(chunk), "right")


def distances(analysis: Analysis, given: TermsLike | None) -> Frame:
    """How far each variable's distribution is from the reference's, before and after weighting."""
    analysis.inputs.require_rows("distances()")
    terms = compared_terms(analysis, given, "distances()")
    schema = {"term": pl.String, "distance": pl.String, **_floats("before after")}

    def build(solution: Solution) -> pl.DataFrame:
        view, rows = compared_view(solution, terms), []
        tables = view.tables
        for variable in terms.variables:
            found = solution.data.covariate(variable, view)
            place: Callable[[Chunk], Any] = partial(_column, found)
            if isinstance(found, Factor):
                bins = len(found.labels)
            else:
                span = found.moments["reference"]
                points = np.unique(
                    table_quantiles(tables.reference, place, _PERCENTILES, span.low, span.high)
                )
                place, bins = partial(_around, place, points), 2 * points.size + 1
            wanted, gaps = _histogram(tables.reference, place, bins), []
            for weight in [None, solution.weight] if solution.weight else [None]:
                gap = _histogram(tables.sample, place, bins, weight) - wanted
                gaps.append(
                    np.abs(gap).sum() / 2
                    if isinstance(found, Factor)
                    else np.abs(gap.cumsum()).max()
                )
            kind = "total variation" if isinstance(found, Factor) else "Kolmogorov-Smirnov"
            rows.append((variable.name, kind, *gaps, None)[:4])
        return pl.DataFrame(rows, schema=schema, orient="row")

    return analysis.frame(schema, build)


def _edges(span: Moments, bins: int) -> Floats:
    """Bins of equal ratio where the values allow it, since weights are skewed."""
    low, high = span.low, max(span.high, span.low + 1e-9 * (abs(span.low) or 1))
    return np.geomspace(low, high, bins + 1) if low > 0 else np.linspace(low, high, bins + 1)


def overlap(analysis: Analysis, bins: int) -> Frame:
    """The distribution of the propensity in the sample, weighted or not, and in the reference."""
    checks.whole("bins", bins, 1)
    if not analysis.propensities:
        other = "distances()" if "reference" in analysis.inputs.schemas else "balance()"
        raise OptionError(
            f"overlap() needs propensities, and {analysis.estimator.name} has none. Use {other}."
        )
    require_weights(analysis, "overlap()")
    analysis.inputs.require_rows("overlap()")

    def build(solution: Solution) -> pl.DataFrame:
        inverse, tables = (
            solution.inverse_propensity,
            solution.solver.tables,
        )
        assert inverse is not None
        span = curve_moments(tables.sample, inverse) + curve_moments(tables.reference, inverse)
        edges = _edges(
            Moments(
                low=span.low, high=min(span.high, 1e12 * (1 if solution.data.size_known else LARGE))
            ),
            bins,
        )
        place = partial(_between, partial(curve_values, inverse), edges)
        unit = 1.0 if solution.data.size_known else summarise(solution.solver, inverse).moments.mean
        columns = {
            "lower": unit / edges[1:],
            "upper": unit / edges[:-1],
            "reference": _histogram(tables.reference, place, bins),
            "unweighted": _histogram(tables.sample, place, bins),
            "weighted": _histogram(tables.sample, place, bins, solution.weight),
        }
        return pl.DataFrame(columns).reverse()

    return analysis.frame(_floats("lower upper reference unweighted weighted"), build)


def weight_histogram(analysis: Analysis, bins: int) -> Frame:
    """The share of the sample's units by their weight."""
    checks.whole("bins", bins, 1)
    require_weights(analysis, "plot.weights()")

    def build(solution: Solution) -> pl.DataFrame:
        weight, table = solution.weight, solution.solver.tables.sample
        assert weight is not None
        edges = _edges(curve_moments(table, weight), bins)
        shares = _histogram(table, partial(_between, partial(curve_values, weight), edges), bins)
        edges = edges / solution.weight_unit()
        return pl.DataFrame({"lower": edges[:-1], "upper": edges[1:], "share": shares})

    return analysis.frame(_floats("lower upper share"), build)


def residuals(analysis: Analysis) -> Frame:
    """A summary of y − m over the sample, for each target."""
    if not (analysis.predictions and analysis.predictions.has_residuals):
        raise OptionError(
            "residuals() needs an outcome model that predicts the sample's own rows, and this fit "
            "has none. Any outcome model of doubly_robust does."
        )
    schema = {"target": pl.String, **_floats("min q25 median q75 max mean rmse r_squared")}

    def build(solution: Solution) -> pl.DataFrame:
        rows = []
        for y in solution.numbers("residuals()"):
            solver = solution.solver.among(y)
            residual = Difference(Observed(y), solution.prediction(y))
            found, read = (
                curve_moments(solver.tables.sample, residual),
                partial(curve_values, residual),
            )
            quartiles = table_quantiles(
                solver.tables.sample, read, _PERCENTILES[24::25], found.low, found.high
            )
            rmse = np.hypot(found.mean, found.sd)
            explained = 1 - (rmse / (response_moments(solver, y).sd or np.nan)) ** 2
            rows.append((y.name, found.low, *quartiles, found.high, found.mean, rmse, explained))
        return pl.DataFrame(rows, schema=schema, orient="row")

    return analysis.frame(schema, build)
