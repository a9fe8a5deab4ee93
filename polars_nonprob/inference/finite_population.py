"""What the population's own noise changes in the variance of values imputed by a GLM.

The truth is a sum over the population's units, and so has their residuals r in it. The estimate
has those of the sample, as u. The variance of the difference is

    Σ_sample u² − 2 Σ_(sample in the domain) u r + Σ_domain r².

The last sum is imputed as any other, by Σ_sample u r. For the whole population, with the weights w
that the regression implies, this is Σ w (w − 1) e².
"""

from __future__ import annotations

from functools import partial

import numpy as np

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.inference.clustered import group_totals
from polars_nonprob.inference.degrees import Combine, over
from polars_nonprob.inference.direct import Direct
from polars_nonprob.inference.donors import domain_of
from polars_nonprob.inference.sums import WeightedSum
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.models.curves import Curve, Difference, Observed, Prediction, among
from polars_nonprob.models.outcome.glm import Outcome
from polars_nonprob.solve.equations import Block

# A domain's units outside the sample have at least this share of the variance of those in it.
_LEAST_UNSEEN = 0.5


def imputing(direct: Direct) -> dict[Block, Floats]:
    """The GLMs whose predictions an estimate sums over the reference, with its slope in the sum."""
    return {
        term.value.block: slope
        for term, slope in direct.gradient.items()
        if imputes_by_glm(term) and isinstance(term.value, Prediction)
    }


def imputes_by_glm(term: WeightedSum) -> bool:
    """Whether a sum is of a GLM's predictions over the reference."""
    return (
        term.side == "reference"
        and term.weight is None
        and isinstance(term.value, Prediction)
        and isinstance(term.value.block.equations, Outcome)
    )


def cluster_effect(
    table: Table, clusters: Nesting | None, domains: Domains | None, residual: Curve
) -> Floats | float:
    """What clusters multiply the variance of a domain's residuals by.

    Their correlation within clusters is pooled over the domains, and each has its own sizes.
    """
    if clusters is None:
        return 1.0
    count = 1 if domains is None else domains.count
    sums = np.zeros((4, count))
    for found in group_totals(table, clusters, partial(_terms, residual, domains), 0, count):
        total, squares, size = found.by_domain
        sums += [part.sum(axis=0) for part in (total.power(2), squares, size, size.power(2))]
    between, squares, rows, pairs = sums
    others = over(pairs, rows, 1.0) - 1
    shared = over(
        (between - squares).sum(keepdims=True), squares.sum() * (pairs.sum() / rows.sum() - 1), 0.0
    )
    return 1 + others * np.clip(shared, 0, 1)


def _terms(
    residual: Curve, domains: Domains | None, chunk: Chunk
) -> tuple[Floats, Floats, Integers]:
    e = residual.at(chunk).value
    domain = np.zeros(chunk.size, np.int64) if domains is None else domain_of(domains, chunk)
    return np.zeros((0, chunk.size)), np.concatenate([e, e * e, e != 0]), domain


def own_noise(
    direct: Direct,
    table: Table,
    clusters: Nesting | None,
    b: Floats,
    units: Floats,
    combine: Combine,
) -> tuple[Floats, Floats | float]:
    """What is added to the rows' Σ u², and the factor by which clusters make a gain larger.

    `b` is by domain, and `units` are the domains' sizes in the population.
    """
    placed = "sample" in direct.domains.sides or not direct.domains.factors
    everywhere, inside, (observed, squares, rows) = table.sum(partial(_products, direct, placed))
    inside = inside if placed else (units / units.sum())[:, None] * everywhere
    # Implied weights below 1 could give the units outside the sample a negative variance.
    least = squares * (1 + _LEAST_UNSEEN * np.maximum(over(units, rows, 1.0) - 1, 0))
    truth = np.maximum((everywhere * b.T).sum(axis=1) + observed, least) - 2 * observed
    added = combine(truth, 1) - 2 * (combine(inside, -1) * combine(b.T, -1)).sum(axis=1)
    if clusters is None:
        return added, 1.0
    block = next(iter(imputing(direct)))
    model = block.equations
    assert isinstance(model, Outcome)
    residual = Difference(Observed(model.response), Prediction(block, model.family))
    domains, size = direct.domains if placed else None, np.abs(truth)
    effect = cluster_effect(table, clusters, domains, among(model.response, residual))
    return added, over(combine(size * effect, 1), combine(size, 1), 1.0)


def _products(direct: Direct, placed: bool, chunk: Chunk) -> tuple[Floats, Floats, Floats]:
    """Σ r ψ over all rows and over each domain's, as (domains, parameters); Σ r a, Σ r² and Σ 1."""
    stack, count, slopes = direct.stack, direct.domains.count, imputing(direct)
    scores, sums = stack.scores(chunk), np.zeros((3, count))
    everywhere, inside = np.zeros((2, count, stack.width))
    for block, score in scores.items():
        for model, slope in slopes.items():
            found = chunk[block.columns].gradient(chunk.count, score * scores[model])
            everywhere[:, stack.spans[block]] += slope[:, None] * found
    if placed:
        domain = domain_of(direct.domains, chunk)
        r = sum(slope[domain] * scores[model] for model, slope in slopes.items())
        for block, score in scores.items():
            found = chunk[block.columns].grouped_gradient(chunk.count * r * score, domain, count)
            inside[:, stack.spans[block]] = found
        values = (r * direct.effect(chunk), r * r, r != 0)
        sums += [np.bincount(domain, (chunk.count * value)[0], count) for value in values]
    return everywhere, inside, sums
