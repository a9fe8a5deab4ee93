"""The frame of quantiles, with Woodruff's intervals.

The interval of F at the quantile, by the fit's variance method, is mapped back through the
estimated F. An estimator that imputes models F itself on a grid, because the quantiles of
predicted means are not those of the target.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.domains import Domains
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import OptionError
from polars_nonprob.inference.distribution import Distribution, grid
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.intervals import Confidence, Spread
from polars_nonprob.inference.statistics import Each, Statistic
from polars_nonprob.inference.tails import TAIL_ROWS, counted, steadied
from polars_nonprob.inference.unseen import review_domains
from polars_nonprob.inference.untrimmed import Untrimmed, is_trimmed, untrimmed
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.models.curves import AtMost, Curve
from polars_nonprob.options import checks
from polars_nonprob.results.estimates.frames import EstimateOptions, EstimateRows


def quantile(asked: EstimateOptions, q: float | Sequence[float]) -> Frame:
    """Quantiles of each target."""
    asked.analysis.inputs.require_targets("quantile()")
    shares = [q] if isinstance(q, str) or np.ndim(q) == 0 else list(q)  # type: ignore[arg-type]
    if not shares:
        raise OptionError("q is empty. Give a number between 0 and 1, or a list of them.")
    for share in shares:
        checks.between("q", share, 0, 1)
    wanted = np.array(shares, float).tolist()

    def compute(estimates: DomainEstimates) -> EstimateRows:
        size = 80 * estimates.view.tables.sample.rows
        require_memory(size, "quantile()", "round the target so that rows repeat")
        responses, confidence = (
            estimates.solution.numbers("quantile()"),
            asked.confidence(estimates),
        )
        found = [
            row for y in responses for row in _quantiles(asked, estimates, y, wanted, confidence)
        ]
        value, sample, reference, low, high, naive, degrees, shift = np.stack(found, axis=1)
        each = [response for response in responses for _ in wanted]
        labels = pl.DataFrame(
            {"target": [y.name for y in each], "quantile": wanted * len(responses)}
        )
        n = np.array([estimates.base(y) for y in each])
        spread = Spread(value, sample + reference, sample, reference, n=n, degrees=degrees)
        details = asked.sizes(estimates, each, spread) if asked.details else {}
        details |= {"trim_shift": shift} if "trim_shift" in asked.columns else {}
        return EstimateRows(labels, spread, (low, high), naive, details)

    return asked.frame({"target": pl.String, "quantile": pl.Float64}, compute)


def _rows(y: Number, weight: Curve | None, domains: Domains | None, chunk: Chunk) -> list[Any]:
    domain = None if domains is None else chunk[domains]
    weighted = chunk.count if weight is None else chunk.count * weight.at(chunk).value
    domain = np.zeros(chunk.size, np.uint32) if domain is None else domain
    kept = slice(None) if y.answers is None else chunk[y.answers]
    return [values[kept] for values in (chunk[y][0], chunk.count[0], weighted[0], domain)]


def _quantiles(
    asked: EstimateOptions,
    estimates: DomainEstimates,
    y: Number,
    shares: list[float],
    confidence: Confidence,
) -> list[Floats]:
    """For each share: the rows of `_woodruff`, and the shift that trimming causes."""
    rows = _woodruff(asked, estimates, y, shares, confidence, trimmed=True)
    shift = np.zeros_like(rows[:, :1])
    if is_trimmed(estimates.solution.estimator) and (asked.details or asked.interval == "auto"):
        other = _woodruff(asked, estimates, y, shares, confidence, trimmed=False)
        shift = rows[:, :1] - other[:, :1]
        if asked.interval == "auto":
            rows[:, 3] = np.minimum(rows[:, 3], other[:, 3])
            rows[:, 4] = np.maximum(rows[:, 4], other[:, 4])
    return list(np.concatenate([rows, shift], axis=1))


def _woodruff(
    asked: EstimateOptions,
    estimates: DomainEstimates,
    y: Number,
    shares: list[float],
    confidence: Confidence,
    *,
    trimmed: bool,
) -> Floats:
    """For each share: the estimate, two variances, the limits, the naive value and the degrees."""
    solution, domains = estimates.solution, estimates.domains
    modelled, model = solution.predictions is not None, solution.weights

    def of(responses: list[AtMost]) -> Statistic:
        return Each("hajek", responses) if trimmed else Untrimmed(Each("hajek", responses))

    weight = model.weight(solution.solver, y) if model and not modelled else None
    weight = weight if trimmed else untrimmed(weight)
    work = partial(_rows, y, weight, domains if estimates.in_sample else None)
    values, counts, weights, domain = estimates.view.tables.sample.gather(work)
    plain = Distribution.of_rows(values, counts, domain.astype(int), domains.count)
    if modelled:
        points, smooth = grid(values, counts)
        below = estimates.of(of([_at_most(y, point) for point in points]))
        if smooth.any():
            rows_below = np.bincount(np.searchsorted(points, values), counts).cumsum()
            below = steadied(estimates, y, points, rows_below, below)
        estimated = Distribution.on_grid(points, smooth, below)
    else:
        estimated = Distribution.of_rows(values, weights, domain.astype(int), domains.count)
    anchors = np.array([estimated.anchors(share) for share in shares])
    if modelled:
        anchors = np.where(np.isnan(anchors), values.min(), anchors)
        points, which = np.unique(anchors, return_inverse=True)
        which = which.reshape(anchors.shape)
        spread = _picked(asked.spread(estimates, of([_at_most(y, t) for t in points])), which)
        rows_below = np.array([counts[values <= point].sum() for point in points])[which]
        spread = _floored(spread, np.array(shares)[:, None], rows_below, counts.sum())
    else:
        spread = asked.spread(estimates, of([AtMost(y, limits, domains) for limits in anchors]))
    wider = spread
    if modelled:
        # A model may have the domains' means right, and still miss their tails.
        middles = [_at_most(y, point) for point in np.quantile(anchors, 0.5, 1, method="lower")]
        biases = review_domains(estimates, middles, spread.se)
        if confidence.kind == "auto":
            added = np.array([biases.get(middle, 0 * anchors[0]) for middle in middles])
            wider = replace(spread, variance=spread.variance + added)
    low, high = (bound - spread.value for bound in confidence.bounds(wider))
    if confidence.kind == "auto":
        low, high = counted(estimates, y, np.array(shares)[:, None], low, high, confidence.z)
    rows, degrees = [], confidence.degrees_of(spread)
    for k, share in enumerate(shares):
        even = np.full(domains.count, share)
        value = np.where(estimates.unknown, np.nan, estimated.quantiles(even))
        se = _standard_error(estimated, even, spread.se[k], value)
        part = np.nan_to_num(spread.sample[k] / spread.variance[k], nan=1.0)
        limits = estimated.quantiles(even - high[k]), estimated.quantiles(even - low[k])
        naive = plain.quantiles(even) if estimates.in_sample else even * np.nan
        rows.append([value, part * se**2, (1 - part) * se**2, *limits, naive, degrees[k]])
    return np.array(rows)


def _at_most(y: Number, limit: float) -> AtMost:
    return AtMost(y, np.array([limit]), None)


def _picked(spread: Spread, which: Integers) -> Spread:
    """From the spread of F at some points, that at the (shares, domains) points `which`."""
    at = (..., which, np.arange(which.shape[1]))
    return replace(spread, **{k: v[at] for k, v in vars(spread).items() if v is not None})


def _floored(spread: Spread, shares: Floats, below: Floats, size: float) -> Spread:
    """A model of a tail that holds k rows knows its share no better than to 1 part in √k.

    With few rows the model is separated or nearly so, and its own variance vanishes.
    """
    beyond = np.maximum(np.minimum(below, size - below), 1)
    least = np.minimum(shares, 1 - shares) ** 2 / beyond
    least *= np.maximum(1 - (beyond / min(TAIL_ROWS, size / 2)) ** 2, 0)
    more = np.maximum(least - spread.variance, 0)
    draws = spread.draws
    if draws is not None and more.any():
        from scipy.special import ndtri

        normal = ndtri((draws.argsort(axis=0).argsort(axis=0) + 1) / (len(draws) + 1))
        draws = np.where(more > 0, spread.value + np.sqrt(least) * normal, draws)
    return replace(
        spread, variance=spread.variance + more, sample=spread.sample + more, draws=draws
    )


def _standard_error(estimated: Distribution, shares: Floats, se: Floats, value: Floats) -> Floats:
    """The width of the 95% interval over 2 × 1.96, or of its one finite half over 1.96."""
    z = Confidence(0.95, "normal", 0).multiplier
    down = value - estimated.quantiles(shares - z * se)
    up = estimated.quantiles(shares + z * se) - value
    return np.where(np.isnan(down), up, np.where(np.isnan(up), down, (down + up) / 2)) / z
