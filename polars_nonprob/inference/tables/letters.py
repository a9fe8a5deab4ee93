"""Which columns differ, with the corrections for many tests."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from polars_nonprob.inference.limits import Limits
from polars_nonprob.kernels.jit import Floats, Integers, Mask


def screened(
    limits: Callable[[Integers, Integers], Limits], tested: Mask, alpha: float, adjust: str | None
) -> Floats:
    """The p-values of a banner's (pairs, answers), as exactly as `rejected` needs them.

    Those above `alpha` are given as 1, and those that even Bonferroni's rule rejects as 0.
    `limits` gives the intervals of some pairs of some answers.
    """
    found, (pair, answer) = np.where(tested, 1.0, np.nan), np.nonzero(tested)
    apart = _apart(limits(pair, answer), -NormalDist().inv_cdf(alpha / 2))
    pair, answer = pair[apart], answer[apart]
    found[pair, answer] = 0.0
    if adjust is not None and pair.size:
        from scipy.special import ndtri

        near = ~_apart(limits(pair, answer), -ndtri(alpha / 2 / tested.sum(axis=0)[answer]))
        pair, answer = pair[near], answer[near]
        exact = adjust != "bonferroni" and pair.size
        found[pair, answer] = limits(pair, answer).p_value() if exact else 1.0
    return found


def _apart(limits: Limits, z: Floats | float) -> Mask:
    low, high = limits.at(z)
    return (low > 0) | (high < 0)


def rejected(p: Floats, alpha: float, adjust: str | None) -> Mask:
    """The rejections among (pairs, answers) p-values. Each answer is a family, and NaN no test."""
    tests = np.isfinite(p).sum(axis=0)
    if adjust is None or adjust == "bonferroni":
        return p * (1 if adjust is None else tests) < alpha
    order, rank = np.argsort(p, axis=0), np.arange(len(p))[:, None]
    rising = np.take_along_axis(p, order, axis=0)
    if adjust == "holm":
        passed = np.logical_and.accumulate(rising * (tests - rank) < alpha, axis=0)
    else:
        passed = np.logical_or.accumulate((rising * tests < alpha * (rank + 1))[::-1], axis=0)[::-1]
    found = np.zeros(p.shape, bool)
    np.put_along_axis(found, order, passed, axis=0)
    return found


def distinct(left: Floats, right: Floats) -> Mask:
    """Whether estimates differ by more than rounding, which a variance of 0 would not show."""
    return np.abs(left - right) > 1e-12 * np.maximum(np.abs(left), np.abs(right)) + 1e-300


def letter(position: int) -> str:
    """A to Z, then AA, AB and so on."""
    rest, last = divmod(position, 26)
    return (letter(rest - 1) if rest else "") + chr(ord("A") + last)
