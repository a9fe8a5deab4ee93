"""The donors' term of `donors` for loess. A row's K is φᵀ γ, with one γ for each bin and domain."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk
from polars_nonprob.inference.clustered import group_totals
from polars_nonprob.inference.donors import DonorTerms, Exposure, Reader, domain_of
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.sums import weighted_sums
from polars_nonprob.methods.loess.surface import Smoothed

Slopes = Callable[[Chunk], dict[Any, Floats]]


def _noise(curve: Smoothed, chunk: Chunk) -> Floats:
    """The residual over √(1 − leverage), as (1, rows)."""
    surface = curve.surfaces[0]
    leverage = (chunk[surface][1] * surface.grid.basis(chunk).T).sum(axis=1)
    residual = chunk[curve.response] - curve.at(chunk).value
    return np.nan_to_num(residual / np.sqrt(np.maximum(1 - leverage, 0.05)))


def _noise_moments(curves: list[Smoothed], factor: Reader, chunk: Chunk) -> dict[Any, Floats]:
    """Σ (1 − π) e_a e_b φ φᵀ in each bin."""
    noise, grid = [_noise(curve, chunk) for curve in curves], curves[0].surfaces[0].grid
    return {
        (a, b): grid.seconds(chunk.count * factor(chunk) * noise[a] * noise[b], chunk)[0]
        for a, b in itertools.combinations_with_replacement(range(len(curves)), 2)
    }


def _pulled(
    curves: list[Smoothed],
    slopes: Slopes,
    domains: Domains,
    own_noise: Reader | None,
    moments: dict[Any, Floats],
    chunk: Chunk,
) -> tuple[Floats, Floats, Floats]:
    """γ and Σ α e² φ, each as (responses, bins, terms, domains), and Σ c² e² by domain."""
    surface, found = curves[0].surfaces[0], slopes(chunk)
    grid, domain, count = surface.grid, domain_of(domains, chunk), domains.count
    slope = [found[curve.token][0] for curve in curves]
    gamma, twice = np.zeros((len(curves), grid.count, grid.terms, count)), np.zeros(count)
    for rows, anchor, kernel, solved in surface.fits(chunk):
        for a, own in enumerate(slope):
            for term, column in enumerate(solved.T):
                pull = (chunk.count[0, rows] * own[rows] * column, (domain[rows], anchor))
                gamma[a, :, term] += (sparse.csr_array(pull, (count, len(kernel))) @ kernel).T
        for (a, b), moment in moments.items() if own_noise and chunk.side == "reference" else ():
            assert own_noise is not None
            local = (kernel**2 @ moment).reshape(-1, grid.terms, grid.terms)[anchor]
            squares = np.einsum("ri,rij,rj->r", solved, local, solved) * (1 + (a != b))
            weight = (own_noise(chunk)[0] * slope[a] * slope[b])[rows]
            twice += np.bincount(domain[rows], weight * squares, count)
    direct = np.zeros_like(gamma)
    if own_noise is not None and chunk.side == "sample":
        noise = [_noise(curve, chunk) for curve in curves]
        own = -own_noise(chunk) * sum(s * e for s, e in zip(slope, noise, strict=True))
        place = (grid.bins(chunk).astype(np.int64) * count + domain).astype(np.uint32)
        for a, e in enumerate(noise):
            sums = weighted_sums(own * e, grid.basis(chunk), place, grid.count * count)
            direct[a] = sums.reshape(grid.terms, grid.count, count).swapaxes(0, 1)
    return gamma, direct, twice


def loess_terms(curves: list[Smoothed], exposure: Exposure) -> DonorTerms:
    """The terms for responses that were smoothed on the same surface."""
    grid = curves[0].surfaces[0].grid
    size = 48 * len(curves) * grid.count * grid.terms * exposure.domains.count
    require_memory(size, "The loess variance of so many domains", "use pn.Bootstrap")
    exposure = exposure.among(curves[0].response.answers)
    moments = exposure.tables.sample.sum(partial(_noise_moments, curves, exposure.factor))
    found = [
        exposure.tables[side].sum(
            partial(
                _pulled,
                curves,
                exposure.slopes,
                exposure.domains,
                exposure.own_noise(side),
                moments,
            )
        )
        for side in exposure.sides
    ]
    gamma, direct, twice = (np.sum(parts, axis=0) for parts in zip(*found, strict=True))
    gamma, direct = (exposure.combine(np.moveaxis(array, -1, 0), -1) for array in (gamma, direct))
    twice = exposure.combine(twice, 1)
    variance = 2 * (gamma * direct).sum(axis=(1, 2, 3)) - twice
    for (a, b), moment in moments.items():
        moment = moment.reshape(-1, grid.terms, grid.terms)
        variance += (1 + (a != b)) * np.einsum(
            "gbi,bij,gbj->g", gamma[:, a], moment, gamma[:, b], optimize=True
        )
    return DonorTerms(variance, twice, _by_cluster(curves, exposure, gamma))


def _noise_terms(curves: list[Smoothed], factor: Reader, chunk: Chunk) -> tuple[Any, ...]:
    """√(1 − π) e φ, as (responses × terms, rows), and the bins."""
    grid, root = curves[0].surfaces[0].grid, np.sqrt(factor(chunk))
    terms = np.vstack([root * _noise(curve, chunk) * grid.basis(chunk) for curve in curves])
    return np.zeros((0, chunk.size)), terms, grid.bins(chunk).astype(np.int64)


def _by_cluster(curves: list[Smoothed], exposure: Exposure, gamma: Floats) -> Any:
    """Σ √(1 − π) K e in each cluster, for (estimates, responses, bins, terms) γ."""
    if (clusters := exposure.clusters) is None:
        return None
    size = 24 * clusters.count * len(gamma)
    require_memory(size, "The loess variance of so many clusters and domains", "use pn.Bootstrap")
    terms, bins = partial(_noise_terms, curves, exposure.factor), gamma.shape[2]
    found = group_totals(exposure.tables.sample, clusters, terms, 0, bins)
    pull = gamma.swapaxes(2, 3).reshape(len(gamma), -1).T
    return sparse.csr_array(np.vstack([sparse.hstack(part.by_domain) @ pull for part in found]))
