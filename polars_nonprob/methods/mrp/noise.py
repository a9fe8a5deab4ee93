"""The noise of a domain's own units, by which its true mean differs from its expected one.

With residuals of variance r², a total over N units gains Σ r². The sample's rows are among those
units, so twice the covariance of their residuals with the estimate is won back.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import sparse

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.donors import domain_of
from polars_nonprob.inference.finite_population import cluster_effect
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.statistics import Statistic
from polars_nonprob.inference.sums import Linearised, WeightedSum
from polars_nonprob.inference.unseen import residual_of
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.cells import adding, summed
from polars_nonprob.methods.mrp.dependence import correlations
from polars_nonprob.methods.mrp.prediction import Predicted, Predictor, Shifts, by_area
from polars_nonprob.methods.mrp.slopes import kept, slopes_of

#: A bound that needs no pass, the units' whole noise, or that less what the sample wins back.
Kind = Literal["bound", "whole", "net"]


def units_of(estimates: DomainEstimates) -> Floats:
    """The population's units in each domain."""
    return estimates.sums[WeightedSum("reference")].value[0]


def noise_of(
    estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None, least: Floats, kind: Kind
) -> Floats:
    """The noise of each estimate, where it is at `least` so large and the units are counted."""
    found = np.zeros_like(least)
    if not estimates.solution.data.size_known:
        return found
    effect = _cluster_effect(estimates, statistic)
    for k, quantity in enumerate(statistic(estimates.full)):
        for step in ("bound", kind):
            own = _noise(estimates, quantity, step) * effect
            own = own if pairs is None else own[pairs.left] + own[pairs.right]
            found[k] = np.where(own >= least[k], own, 0.0)
            if not found[k].any():
                break
    return found


def widened(spread: Spread, added: Floats) -> Spread:
    """A spread with more variance from the sample, and its replicates stretched to match."""
    stretch = np.sqrt(1 + over(added, spread.variance, 0.0))
    draws = None if spread.draws is None else spread.value + (spread.draws - spread.value) * stretch
    return replace(
        spread, variance=spread.variance + added, sample=spread.sample + added, draws=draws
    )


def _cluster_effect(estimates: DomainEstimates, statistic: Statistic) -> Floats | float:
    clusters = estimates.solution.data.sampling.clusters
    if clusters is None or (residual := residual_of(estimates, statistic.responses[0])) is None:
        return 1.0
    placed = estimates.domains if estimates.in_sample else None
    return cluster_effect(estimates.view.tables.sample, clusters, placed, residual)


def _noise(estimates: DomainEstimates, quantity: Linearised, kind: Kind) -> Floats:
    """That of each domain."""
    scores, curves = dict[Predictor, Floats](), dict[Predictor, Predicted]()
    for term, slope in quantity.gradient.items():
        if isinstance(curve := term.value, Predicted):
            own = np.outer(np.nan_to_num(slope[0], posinf=0, neginf=0), curve.scores)
            scores[curve.predictor] = scores.get(curve.predictor, 0.0) + own
            curves[curve.predictor] = curve
    sds = np.sqrt([_of_model(estimates, curves[p], own, kind) for p, own in scores.items()])
    if len(sds) == 1 or kind == "bound":
        return sds.sum(axis=0) ** 2
    (slopes,) = slopes_of(estimates, [quantity], None)
    return np.einsum("ae,abe,be->e", sds, correlations(slopes, estimates.view), sds)


def _of_model(estimates: DomainEstimates, curve: Predicted, scores: Floats, kind: Kind) -> Floats:
    """For a sum of (domains, outputs) `scores` over each domain's units."""
    predictor, model, units = curve.predictor, curve.model, units_of(estimates)
    assert model is not None
    name, tables, domains = model.design.family.name, estimates.view.tables, estimates.domains
    if name == "gaussian":
        whole = units * model.dispersion * (model.target.unit * scores[:, 0]) ** 2
    elif name == "poisson":
        whole = estimates.sums[WeightedSum("reference", None, curve)].value[0] * scores[:, 0] ** 2
    elif kind != "bound":
        work = partial(_covariances, predictor, domains)
        each = kept(estimates, (predictor, "noise"), partial(tables.reference.sum, work))
        whole = np.einsum("dj,djk,dk->d", scores, each, scores)
    else:
        whole = units * np.ptp(scores, axis=1) ** 2 / 4
    if kind == "bound" or (kind == "whole" and predictor.shifts is None):
        return np.maximum(whole, 0.0)
    if predictor.shifts is not None:
        # What an area's units add up to is known, so only their differences are noise.
        return np.maximum(whole, 0.0) * _unknown_share(estimates, predictor.shifts)
    outputs, data = (
        np.eye(scores.shape[1]),
        estimates.solution.solver.among(model.target.subject).data,
    )

    def slopes(table: Table) -> Any:
        work = partial(predictor.derivatives, outputs, domains, domains.count)
        found = kept(estimates, (predictor, table.side), lambda: summed(table.map(work)))
        parts = [sparse.diags_array(s) @ part for s, part in zip(scores.T, found, strict=True)]
        return sparse.csr_array(model.rotated(sum(parts[1:], parts[0])))

    covariance, of_all = model.posterior.typical, slopes(tables.reference)
    if not estimates.in_sample:
        share = data.size["sample"] / units.sum()
        return np.maximum(whole - 2 * share * covariance.forms(of_all), 0.0)
    of_own = slopes(tables.sample if data.answers is None else data.restricted(tables.sample))
    shared = (covariance.forms(of_all + of_own) - covariance.forms(of_all - of_own)) / 4
    return np.maximum(whole - 2 * shared, 0.0)


def _covariances(predictor: Predictor, domains: Domains, chunk: Chunk) -> Floats:
    """The (domains, outputs, outputs) sums of the covariances of the units' categories."""
    shares = predictor.means(chunk)[0]
    each = shares[:, :, None] * (np.eye(shares.shape[1]) - shares[:, None, :])
    add = adding(domain_of(domains, chunk), domains.count, chunk.count[0])
    return (add @ each.reshape(chunk.size, -1)).reshape(-1, *each.shape[1:])


def _crossed(shifts: Shifts, domains: Domains, chunk: Chunk) -> list[Any]:
    add = adding(domain_of(domains, chunk), domains.count, chunk.count[0])
    return [add @ by_area(np.ones((chunk.size, 1)), shifts.area(chunk), len(shifts.known))]


def units_by_area(estimates: DomainEstimates, shifts: Shifts) -> Any:
    """The sparse (domains, areas) units."""
    results = estimates.view.tables.reference.map(partial(_crossed, shifts, estimates.domains))
    return kept(estimates, shifts, partial(summed, results))[0]


def _unknown_share(estimates: DomainEstimates, shifts: Shifts) -> Floats:
    """The share of each domain's noise that the known results of its areas leave."""
    units = units_by_area(estimates, shifts)
    of_area = over(~np.isnan(shifts.known[:, 0]) * 1.0, units.sum(axis=0), 0.0)
    left = 1 - over((units * units) @ of_area, units.sum(axis=1), 0.0)
    return np.where(left > 1e-9, left, 0.0)
