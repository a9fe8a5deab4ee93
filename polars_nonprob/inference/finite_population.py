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
    shared = over(np.sum(between - squares), squares.sum() * (pairs.sum() / rows.sum() - 1), 0.0)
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
    shares: Floats,
    combine: Combine,
) -> Floats:
    """What is added to Σ u², for b by domain and the domains' `shares` of the population."""
    placed = "sample" in direct.domains.sides or not direct.domains.factors
    everywhere, inside, observed = table.sum(partial(_products, direct, placed))
    inside = inside if placed else shares[:, None] * everywhere
    truth = np.maximum((everywhere * b.T).sum(axis=1) + observed, 0.0) - 2 * observed
    added = combine(truth, 1) - 2 * (combine(inside, -1) * combine(b.T, -1)).sum(axis=1)
    if clusters is None:
        return added
    block = next(iter(imputing(direct)))
    model = block.equations
    assert isinstance(model, Outcome)
    residual = Difference(Observed(model.response), Prediction(block, model.family))
    effect = cluster_effect(
        table, clusters, direct.domains if placed else None, among(model.response, residual)
    )
    size = np.abs(truth)
    return added * over(combine(size * effect, 1), combine(size, 1), 1.0)


def _products(direct: Direct, placed: bool, chunk: Chunk) -> tuple[Floats, Floats, Floats]:
    """Σ r ψ over all rows and over each domain's, as (domains, parameters), and Σ r a."""
    stack, count, slopes = direct.stack, direct.domains.count, imputing(direct)
    scores, observed = stack.scores(chunk), np.zeros(count)
    everywhere, inside = np.zeros((2, count, stack.width))
    for block, score in scores.items():
        for model, slope in slopes.items():
            sums = chunk[block.columns].gradient(chunk.count, score * scores[model])
            everywhere[:, stack.spans[block]] += slope[:, None] * sums
    if placed:
        domain = domain_of(direct.domains, chunk)
        r = chunk.count * sum(slope[domain] * scores[model] for model, slope in slopes.items())
        for block, score in scores.items():
            found = chunk[block.columns].grouped_gradient(r * score, domain, count)
            inside[:, stack.spans[block]] = found
        observed += np.bincount(domain, (r * direct.effect(chunk))[0], count)
    return everywhere, inside, observed
