"""Tests of whether the sample looks as the outcome and selection models together say it should."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from polars_nonprob.data.quantiles import table_quantiles
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.nonignorable.sample_likelihood import (
    SampleMean,
    standard_form,
    standardised,
)
from polars_nonprob.methods.nonignorable.uniformity_kernels import MOMENTS, SCORES, transform
from polars_nonprob.models.curves import Prediction
from polars_nonprob.models.overlap import curve_values, summarise
from polars_nonprob.solve.solver import Solver

_GROUPS, _UNIF_GROUPS = 10, 5


class Test(NamedTuple):
    """A statistic that is chi-squared under the model."""

    name: str
    statistic: float
    df: int


def _unif_sums(model: SampleMean, cuts: Floats, chunk: Chunk) -> list[Floats]:
    """By group: its size, its polynomials' sums, and their covariance with the scores.

    Then the scores, and the information.
    """
    eta, target = model.eta(chunk), model.equations.target
    level, slope = standard_form(target, eta)
    observed, covariances = transform(level[0], slope[0], ((chunk[target] - eta[0]) / eta[1])[0])
    # The score of b is t (1 − π), and t is linear in e.
    centre, spread = standardised(target, eta[0][0]), eta[1][0] / target.moments["sample"].sd
    for array in (observed, covariances, covariances.swapaxes(0, 1)):
        array[3] = centre * array[2] + spread * array[3]
    estimated = [j for j in range(SCORES) if j != 1 or model.equations.sigma is None]
    x, count = {j: chunk[model.blocks[j].columns] for j in estimated}, chunk.count
    information = np.block(
        [[x[j].cross(x[k], count, covariances[j, k][None])[0] for k in x] for j in x]
    )
    scores = np.concatenate([x[j].gradient(count, observed[j][None])[0] for j in x])
    members = count * (np.searchsorted(cuts, eta[0]) == np.arange(cuts.size + 1)[:, None])
    cross = [
        np.hstack([x[j].gradient(weight[None], covariances[j, SCORES:]) for j in x])
        for weight in members
    ]
    sums = members @ observed[SCORES:].T
    return [members.sum(axis=1), sums, np.array(cross), scores, information]


def unif(solver: Solver, model: SampleMean) -> list[Test]:
    """Whether the first five moments of F(y | x) in the sample are those of a uniform variable.

    The unadjusted statistic takes the coefficients as known. The others use only what the scores
    of both models do not explain of the moments, as in Neyman's C(α) test, and so have their
    nominal level however the coefficients were estimated. The grouped one tests each fifth of the
    sample by its fitted mean, which finds departures that cancel over the whole sample.
    """
    sample, fitted = solver.tables.sample, Prediction(model.solved[0], "gaussian")
    seen, shares = summarise(solver, fitted).moments, np.arange(1, _UNIF_GROUPS) / _UNIF_GROUPS
    cuts = table_quantiles(sample, partial(curve_values, fitted), shares, seen.low, seen.high)
    work = partial(_unif_sums, model, cuts + 1e-9 * seen.sd)
    sizes, sums, cross, scores, information = sample.sum(work)
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-12 * seen.weight))
    inverse = np.linalg.pinv(information * np.outer(scale, scale), 1e-9, hermitian=True)

    def adjusted(name: str, sizes: Floats, sums: Floats, cross: Floats) -> Test:
        cross = cross.reshape(-1, scores.size)
        explained = (cross * scale) @ inverse * scale
        left = sums.ravel() - explained @ scores
        variance = np.diag(np.repeat(sizes, MOMENTS)) - explained @ cross.T
        return Test(name, float(left @ np.linalg.solve(variance, left)), left.size)

    used, pooled = sizes > 0, sums.sum(axis=0)
    return [
        adjusted("unif_grouped", sizes[used], sums[used], cross[used]),
        adjusted("unif", sizes.sum(), pooled, cross.sum(axis=0)),
        Test("unif_unadjusted", float(pooled @ pooled / sizes.sum()), MOMENTS),
    ]


def _binary_rows(model: SampleMean, chunk: Chunk) -> tuple[Floats, Floats, Floats]:
    return model.at(chunk).value[0], chunk[model.equations.target][0], chunk.count[0]


def hosmer_lemeshow(solver: Solver, model: SampleMean) -> list[Test]:
    """Observed against expected counts, in ten groups by the fitted P(y = 1 | x) of the sample.

    Units with the same fitted value stay together, so there may be fewer groups.
    """
    sample = solver.tables.sample
    require_memory(
        64 * sample.rows, "goodness_of_fit()", "round the covariates so that rows repeat"
    )
    fitted, y, count = sample.gather(partial(_binary_rows, model))
    _, value = np.unique(fitted.round(12), return_inverse=True)
    mass = np.bincount(value, count)
    middle = (np.cumsum(mass) - mass / 2) / mass.sum()
    group = np.unique((_GROUPS * middle + 1e-9).astype(int), return_inverse=True)[1][value]
    size, expected, observed = (np.bincount(group, count * v) for v in (1.0, fitted, y))
    variance = expected * (1 - expected / size)
    # A group whose outcomes are certain, as under separation, tests nothing.
    used = (variance > 1e-8) | (np.abs(observed - expected) > 1e-6)
    statistic = ((observed - expected)[used] ** 2 / variance[used]).sum()
    return [Test("hosmer_lemeshow", float(statistic), max(int(used.sum()) - 2, 0))]
