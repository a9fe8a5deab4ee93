"""The tails of a distribution function, where few rows lie beyond a point."""

from __future__ import annotations

from functools import partial

import numpy as np

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.domains import Domains
from polars_nonprob.data.table import Chunk
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.implied import implied_size
from polars_nonprob.inference.sums import WeightedSum
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.sums import weighted_sums
from polars_nonprob.models.curves import AtMost, Curve
from polars_nonprob.models.outcome.model import Glm

#: With this many of the sample's rows beyond a point, a model of its own holds there.
TAIL_ROWS = 20


def counted(
    estimates: DomainEstimates, y: Number, shares: Floats, low: Floats, high: Floats, z: float
) -> tuple[Floats, Floats]:
    """F's limits less its value at the (shares, 1) quantiles, allowing for a count of few rows.

    The rows that happen to lie beyond a quantile tell little of its variance, so Kish's size gives
    a floor. Their count is skewed, so the limit in the direction of the tail reaches further.
    """
    weighted = "sample" in estimates.solution.estimator.averaged
    size = estimates.effective_size(y) if weighted else implied_size(estimates, y)
    rare = np.minimum(shares, 1 - shares)
    doubt = np.maximum(1 - (size * rare / TAIL_ROWS) ** 2, 0)
    least = np.nan_to_num(z * np.sqrt(doubt * rare * (1 - rare) / size))
    skew = np.nan_to_num(doubt * z**2 / 6 * (1 - 2 * shares) / size)
    return (
        np.minimum(low, -least) - np.maximum(skew, 0),
        np.maximum(high, least) - np.minimum(skew, 0),
    )


def steadied(
    estimates: DomainEstimates, y: Number, points: Floats, below: Floats, shares: Floats
) -> Floats:
    """The (points, domains) `shares` of a GLM, given the rows `below` or at each point.

    A regression on a handful of events overstates its slopes, and so the share beyond the point.
    Such points keep the slopes of the nearest one with enough rows, and fit an intercept alone.
    """
    from scipy.optimize import brentq
    from scipy.special import ndtr

    solution, tables, size = estimates.solution, estimates.view.tables, below[-1]
    enough = np.flatnonzero(np.minimum(below, size - below) >= TAIL_ROWS)
    imputes = solution.estimator.sides == ("reference",) and solution.data.base.totals is None
    if not (imputes and isinstance(solution.predictions, Glm) and enough.size):
        return shares
    shares, units = shares.copy(), estimates.sums[WeightedSum("reference")].value
    lower, upper = np.arange(enough[0]), np.arange(enough[-1] + 1, points.size - 1)
    for anchor, tail in ((enough[0], lower), (enough[-1], upper)):
        if not tail.size:
            continue
        model = solution.prediction(AtMost(y, points[[anchor]], None))
        score, count = tables.sample.gather(partial(_in_sample, model, y))
        # Each point is a row's value, so the count up to it is half a row high.
        shifts = [
            brentq(lambda a, k=k, z=score, n=count: n @ ndtr(z + a) - k, -30, 30)
            for k in np.maximum(below[tail] - 0.5, below[tail] / 2)
        ]
        work = partial(_in_reference, model, np.array(shifts), estimates.domains)
        shares[tail] = tables.reference.sum(work) / units
    return shares


def _scores(model: Curve, chunk: Chunk) -> Floats:
    from scipy.special import ndtri

    return ndtri(np.clip(model.at(chunk).value[0], 1e-15, 1 - 1e-15))


def _in_sample(model: Curve, y: Number, chunk: Chunk) -> tuple[Floats, Floats]:
    kept = slice(None) if y.answers is None else chunk[y.answers]
    return _scores(model, chunk)[kept], chunk.count[0][kept]


def _in_reference(model: Curve, shifts: Floats, domains: Domains, chunk: Chunk) -> Floats:
    from scipy.special import ndtr

    shares = ndtr(_scores(model, chunk) + shifts[:, None])
    return weighted_sums(chunk.count, shares, chunk[domains], domains.count)
