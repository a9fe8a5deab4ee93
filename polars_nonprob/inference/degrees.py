"""Satterthwaite's degrees of freedom, and what a design's variance hides of a domain's.

Both follow from the weights alone. As in Bell and McCaffrey's degrees of freedom, each unit is
taken to add its weight times a normal error, and the errors to be alike.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from polars_nonprob.data.design import Design
from polars_nonprob.kernels.jit import Floats, Integers

#: Turns an array by domain into one by estimate, with the given sign for what is subtracted.
Combine = Callable[[Any, int], Any]


class Correction(NamedTuple):
    """What one source's plain variance is to be multiplied by, and its degrees of freedom."""

    ratio: Floats | float
    degrees: Floats | float


def over(top: Floats, bottom: Floats, otherwise: float) -> Floats:
    """A quotient, where what divides is positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), otherwise)


def satterthwaite(variances: Sequence[Floats], degrees: Sequence[Floats | float]) -> Floats:
    """The degrees of freedom of a sum of independent variances."""
    total = np.sum(variances, axis=0)
    shares = (over(variance, total, 0.0) for variance in variances)
    noise = sum(share**2 / df for share, df in zip(shares, degrees, strict=True))
    return over(np.ones_like(total), np.asarray(noise), np.inf)


def of_weighted(total: Floats, second: Floats, fourth: Floats) -> Floats:
    """The degrees of freedom of a weighted sum's variance, from Σ ω, Σ ω² and Σ ω⁴.

    One heavy unit among many makes the error and its estimate large together, which t does not
    expect. So an effective size of k leaves k/5 degrees, until that makes 12.
    """
    return np.maximum(
        over(second**2, fourth, np.inf), np.minimum(over(total**2, second, 0.0) / 5, 12)
    )


def by_estimate(combine: Combine, size: Floats, degrees: Floats) -> Floats:
    """The degrees of freedom of differences of domains, whose variances have a `size`."""
    degrees = np.maximum(degrees, 1.0)
    return over(combine(size, 1) ** 2, combine(size**2 / degrees, 1), np.inf)


class Stratified(NamedTuple):
    """Units drawn within strata.

    Attributes
    ----------
    powers : five sparse (strata, domains)
        The number of units that have weight in a domain, and Σ W to Σ W⁴ of their weights there.
    size, factor : (strata,)
        As in `Stage`.
    """

    powers: Sequence[Any]
    size: Floats
    factor: Floats

    @classmethod
    def of(cls, weights: Any, stratum: Integers, size: Floats, factor: Floats) -> Stratified:
        """From the sparse (units, domains) weights."""
        found = weights.tocoo()
        where, shape = (stratum[found.row], found.col), (size.size, weights.shape[1])
        return cls([summed(p, where, shape) for p in powers(found.data)], size, factor)


def summed(values: Floats, where: tuple[Any, Any], shape: tuple[int, int]) -> Any:
    """The sparse array of the sums of `values` in their places."""
    if shape[0] * shape[1] > values.size:
        return sparse.csr_array((values, where), shape)
    flat = np.bincount(where[0] * np.int64(shape[1]) + where[1], values, shape[0] * shape[1])
    return sparse.csr_array(flat.reshape(shape))


def powers(weight: Floats) -> Floats:
    """Whether a weight is not 0, and its first four powers."""
    square = weight * weight
    return np.array([weight != 0, weight, square, square * np.abs(weight), square * square])


def of_strata(stages: Sequence[Stratified], centred: bool, combine: Combine) -> Correction:
    """The correction for totals by domain, or if they are `centred` for means.

    A mean's residuals sum to 0 within its domain, which n/(n − 1) allows for only in a stratum.
    As in HC2, a unit's residual is taken to lose its share of the domain's weight.
    """
    total = stages[0].powers[1].sum(axis=0)
    squares = noise = units = wanted = hidden = np.zeros(total.size)
    for (count, first, second, _, fourth), size, factor in stages:
        n = np.maximum(size, 2.0)
        gain = factor * n / (n - 1)
        squares, units = squares + factor @ second, units + (factor > 0) @ count
        noise = noise + (gain**2 * (1 - 2 / n)) @ fourth + (gain / n) ** 2 @ (second * second)
        wanted = wanted + over(factor @ first, total, 0.0)
        hidden = hidden + over(gain @ second - (gain / n) @ (first * first), total**2, 0.0)
    degrees = over(squares**2, noise, np.inf)
    if not centred:
        return Correction(1.0, by_estimate(combine, squares, degrees))
    everywhere = max(sum((stage.factor > 0) @ stage.size for stage in stages), 2)
    degrees = degrees * over(units - 1, units, 1.0) / (1 - 1 / everywhere)
    size = over(squares, total**2, 0.0)
    ratio = over(combine(size, 1), combine(size * (1 - over(hidden, wanted, 0.0)), 1), 1.0)
    return Correction(ratio, by_estimate(combine, size, degrees))


def of_design(design: Design, domain: Integers | None, count: int) -> list[Stratified]:
    """A survey's stages, for each cell's domain. Replicate weights show only its rows."""
    used = np.flatnonzero((design.cell >= 0) & (design.weight > 0))
    weight = design.weight[used] / design.weight.mean()
    column = np.zeros(used.size, np.int64) if domain is None else domain[design.cell[used]]
    if not design.stages:
        where, size = (np.zeros(used.size, np.int64), column), np.array([used.size * 1.0])
        return [Stratified([summed(p, where, (1, count)) for p in powers(weight)], size, size**0)]
    return [
        Stratified.of(
            summed(weight, (stage.unit[used], column), (stage.group.size, count)),
            stage.group,
            stage.size * 1.0,
            stage.factor,
        )
        for stage in design.stages
    ]


def alone(stages: Sequence[Stratified]) -> Any:
    """The domains that lie within one first-stage unit, of a stratum that varies."""
    first = stages[0]
    return (first.powers[0].sum(axis=0) == 1) & ((first.factor > 0) @ first.powers[0] == 1)
