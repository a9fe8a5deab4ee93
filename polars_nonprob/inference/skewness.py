"""The shape of estimates' errors, from the weighted deviations of the sample's rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.domains import Domains
from polars_nonprob.data.table import Chunk, ones
from polars_nonprob.errors import warn
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.implied import implied_size
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.kernels.sums import weighted_sums
from polars_nonprob.models.curves import Curve, Observed
from polars_nonprob.models.overlap import summarise

# A domain in which the target's skewness implies more than this of a mean has rarely seen the tail.
_HOPELESS = 2.0
# The samples that miss a heavy tail look least skewed. So a target has at least this part of the
# skewness that a lognormal of its spread has, which binds only where that spread is very large.
_UNSEEN = 0.3
# The most skewness that weights alone give, which lengthens one side by half.
_OF_WEIGHTS = 0.3
#: A domain of fewer rows than this may have them all alike by chance.
FEW_ROWS = 30


class Shape(NamedTuple):
    """What `limits.Student` takes beyond the variance."""

    skew: Floats
    steps: tuple[Floats, Floats]


def steps(y: Number, n: Floats, size: Floats, amounts: Floats, alike: Mask) -> Floats:
    """The (2, domains) steps of a mean of `n` rows with an effective `size`.

    A domain whose rows mostly lie at the short end of the range, as spending does at 0, may lack
    the whole sample's usual amount beyond it. One whose rows are all `alike` may lack any other
    value. `amounts` are Σ 1, Σ a and Σ a² of the rows' distances a from that end, where not 0.
    """
    seen, (count, total, squares) = y.moments["sample"], amounts
    doubt = np.clip(1 - count / FEW_ROWS, 0, 1) * np.clip(2 - 4 * count / n, 0, 1)
    usual = doubt * squares.sum() / total.sum()
    alike = alike & (n < FEW_ROWS) & (count > 0)
    # Rows that are alike lie this far from the short end, and cannot be passed at the other.
    at = _tail(y)[1] + total / count
    room = np.minimum([at - seen.low, seen.high - at], seen.sd)
    return np.nan_to_num(np.maximum([-usual, usual], np.where(alike, room, 0.0)) / size)


def _concern(y: Number, n: Floats) -> Floats:
    """From 0 to 1: whether the range is lopsided, and its far end could sway a mean of n rows."""
    seen = y.moments["sample"]
    if not seen.sd > 1e-12 * abs(seen.mean):
        return np.zeros_like(n)
    short, long = sorted((seen.mean - seen.low, seen.high - seen.mean))
    sway = long / seen.sd / np.sqrt(np.fmin(n, seen.weight))
    return np.clip(long / max(short, 1e-9 * long) - 1.5, 0, 1) * np.clip(10 * sway - 1, 0, 1)


def uneven(design_effect: float, n: Floats) -> Floats:
    """From 0 to 1: whether a few heavy weights could skew a mean of n rows, whatever the target."""
    return np.clip(design_effect - 2, 0, 1) * np.clip(2 - n / (500 * design_effect), 0, 1)


def through_weights(second: Floats, third: Floats) -> Floats:
    """The part of Σ (w e)³ that counts where only weights skew it. Unlike a tail, they are seen."""
    return np.clip(third, -_OF_WEIGHTS * second**1.5, _OF_WEIGHTS * second**1.5)


def shape(
    estimates: DomainEstimates, numbers: Sequence[Number], variance: Floats, pairs: Pairs | None
) -> Shape:
    """That of a mean or, for two numbers, of a ratio, by domain or pair. `variance` is its own.

    The rows are read only if the range of a number, or a small domain, shows that it can matter.
    """
    y, solution = numbers[0], estimates.solution
    concern = np.max([_concern(number, estimates.base(y)) for number in numbers], axis=0)
    n, none = estimates.base(y), np.zeros_like(variance)
    weighted = "sample" in solution.estimator.averaged
    weight = solution.weight_behind(y) if weighted else None
    with solution.solver.holding(lambda: estimates.view.tables):
        own = solution.weights and solution.weights.by_target
        solver = solution.solver.among(y) if own else solution.solver
        heavy = uneven(summarise(solver, weight).design_effect, n) if weight else 0 * n
    if not (
        (concern.any() or np.nan_to_num(heavy).any() or (n < FEW_ROWS).any())
        and np.isfinite(variance).any()
    ):
        return Shape(none, (none, none))
    means = [WeightedMean.of("sample", weight, Observed(x)).among(y.answers) for x in numbers]
    terms = means[0].total, means[1].total if len(means) > 1 else means[0].size
    if estimates.in_sample:
        top, bottom = (estimates.sums[term].value[0] for term in terms)
    else:
        top = np.array([y.moments["sample"].mean])
        bottom = np.array([numbers[1].moments["sample"].mean if len(numbers) > 1 else 1.0])
    domains = estimates.domains if estimates.in_sample else None
    work = partial(_powers, numbers, weight, np.nan_to_num(top / bottom), domains)
    second, third, amounts, plain = estimates.view.tables.sample.sum(work)
    of_weights = np.nan_to_num(heavy) * (1 - concern) * through_weights(second, third)
    if len(numbers) == 1:
        sign, least = _tail(y)[0], _UNSEEN * _lognormal(*amounts) * second**1.5
        third = sign * np.fmax(sign * third, least)
    if domains is None:
        skew = np.nan_to_num(concern.max() * third / second**1.5) * (pairs is None)
        return Shape(skew + none, (none, none))
    if weighted and len(numbers) == 1:
        _review(estimates, y, concern * abs(plain[2]) / plain[1] ** 1.5 * plain[0] ** 0.5)
    second, third = second / bottom**2, (concern * third + of_weights) / bottom**3
    # A ratio's step is its numerator's, over the mean of its denominator.
    unit = np.nan_to_num(estimates.sums[means[0].size].value[0] / bottom)
    size = estimates.effective_size(y) if weighted else implied_size(estimates, y)
    alike = second <= (1e-9 * y.moments["sample"].sd * unit) ** 2
    down, up = steps(y, n, size, amounts, alike & (len(numbers) == 1)) * np.abs(unit)
    down, up = np.where(unit < 0, [up, down], [down, up]) * _free(variance, second, pairs)
    if pairs is not None:
        down, up = (
            np.maximum(down[pairs.left], up[pairs.right]),
            np.maximum(up[pairs.left], down[pairs.right]),
        )
        second, third = (
            second[pairs.left] + second[pairs.right],
            third[pairs.left] - third[pairs.right],
        )
    # What the models explain of the target no longer skews the estimate.
    skew = np.nan_to_num(third / second**1.5 * np.minimum(1.5 * variance / second, 1))
    return Shape(skew, (down, up))


def _free(variance: Floats, second: Floats, pairs: Pairs | None) -> Mask | bool:
    """Whether estimates can vary. One that the reference fixes has no variance, unlike its rows."""
    return pairs is not None or ~(variance < 1e-12 * second)


def _tail(y: Number) -> tuple[float, float]:
    """The sign of the range's longer side, and the end of its shorter one."""
    seen = y.moments["sample"]
    return (1.0, seen.low) if seen.low + seen.high > 2 * seen.mean else (-1.0, seen.high)


def _lognormal(count: Floats, total: Floats, squares: Floats) -> Floats:
    """The skewness of the mean of `count` lognormal values with these sums."""
    spread = np.sqrt(np.maximum(count * squares / total**2 - 1, 0))
    return (spread**3 + 3 * spread) / np.sqrt(count)


def _powers(
    numbers: Sequence[Number],
    weight: Curve | None,
    centres: Floats,
    domains: Domains | None,
    chunk: Chunk,
) -> tuple[Floats, Floats, Floats, Floats]:
    """By domain Σ (w e)², Σ (w e)³ and the sums for `_lognormal`. Then the whole Σ 1, Σ e², Σ e³.

    The lognormal starts at the short end of the range, and the rows that lie there do not count.
    """
    y, domain = numbers[0], None if domains is None else chunk[domains]
    centre = centres[0] if domain is None else centres.take(domain)
    e = chunk[y] - centre * (chunk[numbers[1]] if len(numbers) > 1 else 1.0)
    count, w = chunk.count, ones(chunk.size) if weight is None else weight.at(chunk).value
    value = chunk[y] - _tail(y)[1]
    if y.answers is not None:
        count, e, w, value = (np.where(chunk[y.answers], x, 0.0) for x in (count, e, w, value))
    powers = np.concatenate([value != 0, value, value * value])
    amounts = weighted_sums(count, powers, domain, centres.size)
    u, squares = w * e, count * e * e
    second, third = (
        weighted_sums(count * u, power, domain, centres.size)[0] for power in (u, u * u)
    )
    return second, third, amounts, np.array([count.sum(), squares.sum(), (squares * e).sum()])


def _review(estimates: DomainEstimates, y: Number, skew: Floats) -> None:
    n = estimates.base(y)
    if (small := (n > 1) & (skew / np.sqrt(n) > _HOPELESS)).any():
        warn(
            "skewed_target",
            f"{y.name!r} is so skewed that a few rare values decide its mean, and there are too "
            f"few rows to have met them in {estimates.describe(small)}. Their intervals may be too "
            "short. Merge domains, cap the target with pl.col(...).clip(), or use quantile().",
        )
