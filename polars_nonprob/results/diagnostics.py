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
from polars_nonprob.data.table import Chunk, Table, ones
from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import OptionError
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve, Difference, Observed
from polars_nonprob.models.glm import response_moments
from polars_nonprob.models.log_likelihood import log_likelihood
from polars_nonprob.models.overlap import curve_moments, curve_values
from polars_nonprob.options import checks
from polars_nonprob.results.balance import compared_terms, compared_view
from polars_nonprob.results.rows import require_weights
from polars_nonprob.results.study import Solved, Study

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


def distances(study: Study, given: TermsLike | None) -> Frame:
    """How far each variable's distribution is from the reference's, before and after weighting."""
    study.inputs.require_rows("distances()")
    terms = compared_terms(study, given, "distances()")
    schema = {"term": pl.String, "distance": pl.String, **_floats("before after")}

    def build(solved: Solved) -> pl.DataFrame:
        view, rows = compared_view(solved, terms), []
        tables = view.tables
        for variable in terms.variables:
            found = solved.data.covariate(variable, view)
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
            for weight in [None, solved.weight] if solved.weight else [None]:
                gap = _histogram(tables.sample, place, bins, weight) - wanted
                gaps.append(
                    np.abs(gap).sum() / 2
                    if isinstance(found, Factor)
                    else np.abs(gap.cumsum()).max()
                )
            kind = "total variation" if isinstance(found, Factor) else "Kolmogorov-Smirnov"
            rows.append((variable.name, kind, *gaps, None)[:4])
        return pl.DataFrame(rows, schema=schema, orient="row")

    return study.frame(schema, build)


def _edges(span: Moments, bins: int) -> Floats:
    """Bins of equal ratio where the values allow it, since weights are skewed."""
    low, high = span.low, max(span.high, span.low + 1e-9 * (abs(span.low) or 1))
    return np.geomspace(low, high, bins + 1) if low > 0 else np.linspace(low, high, bins + 1)


def overlap(study: Study, bins: int) -> Frame:
    """The distribution of the propensity in the sample, weighted or not, and in the reference."""
    checks.whole("bins", bins, 1)
    if not study.estimator.has_propensity:
        raise OptionError(
            f"overlap() needs propensities, and {study.estimator.name} has none. Use distances()."
        )
    require_weights(study, "overlap()")
    study.inputs.require_rows("overlap()")

    def build(solved: Solved) -> pl.DataFrame:
        inverse, tables = (
            solved.estimator.inverse_propensity(solved.fitter, solved.first),
            solved.fitter.tables,
        )
        assert inverse is not None
        span = curve_moments(tables.sample, inverse) + curve_moments(tables.reference, inverse)
        edges = _edges(Moments(low=span.low, high=min(span.high, 1e12)), bins)
        place = partial(_between, partial(curve_values, inverse), edges)
        columns = {
            "lower": 1 / edges[1:],
            "upper": 1 / edges[:-1],
            "reference": _histogram(tables.reference, place, bins),
            "unweighted": _histogram(tables.sample, place, bins),
            "weighted": _histogram(tables.sample, place, bins, solved.weight),
        }
        return pl.DataFrame(columns).reverse()

    return study.frame(_floats("lower upper reference unweighted weighted"), build)


def weight_histogram(study: Study, bins: int) -> Frame:
    """The share of the sample's units by their weight."""
    checks.whole("bins", bins, 1)
    require_weights(study, "plot.weights()")

    def build(solved: Solved) -> pl.DataFrame:
        weight, table = solved.weight, solved.fitter.tables.sample
        assert weight is not None
        edges = _edges(curve_moments(table, weight), bins)
        shares = _histogram(table, partial(_between, partial(curve_values, weight), edges), bins)
        return pl.DataFrame({"lower": edges[:-1], "upper": edges[1:], "share": shares})

    return study.frame(_floats("lower upper share"), build)


def residuals(study: Study) -> Frame:
    """A summary of y − m over the sample, for each target."""
    if not study.estimator.has_residuals:
        raise OptionError(
            "residuals() needs an outcome model that predicts the sample's own rows: a GLM, loess, "
            "a scikit-learn model, or matching within doubly_robust."
        )
    schema = {"target": pl.String, **_floats("min q25 median q75 max mean rmse r_squared")}

    def build(solved: Solved) -> pl.DataFrame:
        fitter, rows = solved.fitter, []
        for y in solved.numbers("residuals()"):
            residual = Difference(Observed(y), solved.estimator.prediction(fitter, y))
            found, read = (
                curve_moments(fitter.tables.sample, residual),
                partial(curve_values, residual),
            )
            quartiles = table_quantiles(
                fitter.tables.sample, read, _PERCENTILES[24::25], found.low, found.high
            )
            rmse = np.hypot(found.mean, found.sd)
            explained = 1 - (rmse / (response_moments(fitter, y).sd or np.nan)) ** 2
            rows.append((y.name, found.low, *quartiles, found.high, found.mean, rmse, explained))
        return pl.DataFrame(rows, schema=schema, orient="row")

    return study.frame(schema, build)


def likelihood(study: Study) -> Frame:
    """The log-likelihood and AIC of each model, null where it has none."""
    schema = {
        "model": pl.String,
        "target": pl.String,
        "parameters": pl.Int64,
        **_floats("log_likelihood aic"),
    }

    def build(solved: Solved) -> pl.DataFrame:
        rows = []
        for model, target, block in solved.estimator.coefficients(solved.fitter, solved.responses):
            value, count, proper = log_likelihood(solved.fitter, block)
            rows.append((model, target, count, value, 2 * (count - value) if proper else None))
        return pl.DataFrame(rows, schema=schema, orient="row")

    return study.frame(schema, build)
