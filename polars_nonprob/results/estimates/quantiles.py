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
from polars_nonprob.inference.statistics import Each
from polars_nonprob.kernels.jit import Floats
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
        value, sample, reference, low, high, naive = np.stack(found, axis=1)
        names = [response.name for response in responses for _ in wanted]
        labels = pl.DataFrame({"target": names, "quantile": wanted * len(responses)})
        n = np.array([estimates.base(y) for y in responses for _ in wanted])
        spread = Spread(value, sample + reference, sample, reference, n=n)
        return EstimateRows(labels, spread, (low, high), naive)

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
    """For each share: the estimate, the two variances, the limits and the naive value."""
    solution, domains = estimates.solution, estimates.domains
    modelled, model = solution.predictions is not None, solution.weights
    weight = model.weight(solution.solver, y) if model and not modelled else None
    work = partial(_rows, y, weight, domains if estimates.in_sample else None)
    values, counts, weights, domain = estimates.view.tables.sample.gather(work)
    plain = Distribution.of_rows(values, counts, domain.astype(int), domains.count)
    if modelled:
        points, smooth = grid(values, counts)
        below = estimates.of(Each("hajek", [_at_most(y, point) for point in points]))
        estimated = Distribution.on_grid(points, smooth, below)
    else:
        estimated = Distribution.of_rows(values, weights, domain.astype(int), domains.count)
    anchors = np.array([estimated.anchors(share) for share in shares])
    if modelled:
        spread = _on_grid(asked, estimates, y, np.where(np.isnan(anchors), values.min(), anchors))
    else:
        spread = asked.spread(
            estimates, Each("hajek", [AtMost(y, limits, domains) for limits in anchors])
        )
    low, high = (bound - spread.value for bound in confidence.bounds(spread))
    rows = []
    for k, share in enumerate(shares):
        even = np.full(domains.count, share)
        value = np.where(estimates.unknown, np.nan, estimated.quantiles(even))
        se = _standard_error(estimated, even, spread.se[k], value)
        part = np.nan_to_num(spread.sample[k] / spread.variance[k], nan=1.0)
        limits = estimated.quantiles(even - high[k]), estimated.quantiles(even - low[k])
        naive = plain.quantiles(even) if estimates.in_sample else even * np.nan
        rows.append(np.array([value, part * se**2, (1 - part) * se**2, *limits, naive]))
    return rows


def _at_most(y: Number, limit: float) -> AtMost:
    return AtMost(y, np.array([limit]), None)


def _on_grid(
    asked: EstimateOptions, estimates: DomainEstimates, y: Number, anchors: Floats
) -> Spread:
    """The spread of F at (shares, domains) points of the grid."""
    points, which = np.unique(anchors, return_inverse=True)
    spread = asked.spread(estimates, Each("hajek", [_at_most(y, point) for point in points]))
    at = (..., which.reshape(anchors.shape), np.arange(anchors.shape[1]))
    return replace(spread, **{k: v[at] for k, v in vars(spread).items() if v is not None})


def _standard_error(estimated: Distribution, shares: Floats, se: Floats, value: Floats) -> Floats:
    """The width of the 95% interval over 2 × 1.96, or of its one finite half over 1.96."""
    z = Confidence(0.95, "normal", 0).multiplier
    down = value - estimated.quantiles(shares - z * se)
    up = estimated.quantiles(shares + z * se) - value
    return np.where(np.isnan(down), up, np.where(np.isnan(up), down, (down + up) / 2)) / z
