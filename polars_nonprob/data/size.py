"""The size of the population, which the reference may not give.

An unknown size is stood in for by one so large that results are at their limit: no sampling
fraction is left in a variance, and a logistic propensity is log-linear.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from polars_nonprob.data.covariates import Covariate, Factor
from polars_nonprob.data.design import Design
from polars_nonprob.errors import InputError, warn

#: The mean weight that stands in for an unknown one.
LARGE = 2.0**32
GIVE_SIZE = (
    "Give the population's size as pop_size=, or as size= of pn.Survey or pn.Totals.from_shares."
)
_UNKNOWN = (
    "So the population's size counts as unknown: weights average 1, and there are no totals and "
    f"no finite-population correction. {GIVE_SIZE}"
)
# Normalised weights average 1 before a filter, and hardly ever more than this after one.
_MOST_NORMALISED = 5.0


class Size(NamedTuple):
    """The size that a fit works with, and whether it is the population's."""

    value: float
    known: bool


def are_normalised(mean: float, below_one: float) -> bool:
    """Whether weights with this mean, and this share of them below 1, cannot count units."""
    return mean < 1.001 or (mean < _MOST_NORMALISED and below_one > 0.02)


def why_normalised(design: Design, sample: float, covariates: Iterable[Covariate]) -> str | None:
    """What shows that a survey's weights are not numbers of units, if anything does."""
    weights = design.weight[design.weight > 0]
    mean, below_one = weights.mean(), (weights < 0.999).mean()
    if are_normalised(mean, below_one) or (
        mean < _MOST_NORMALISED and why_too_small(weights.sum(), sample, covariates)
    ):
        return f"The survey weights average {mean:.3g}, as normalised ones do."
    return None


def why_too_small(size: float, sample: float, covariates: Iterable[Covariate]) -> str | None:
    """What shows that totals of this size cannot be a population's, if anything does."""
    opening = f"The totals are for {size:,.10g} units, and the sample has {sample:,.10g}"
    if size <= sample * (1 + 1e-12):
        return f"{opening}."
    for found in covariates if size < 2 * sample else ():
        factor = found if isinstance(found, Factor) else found.factor
        if factor is not None and "reference" in factor.weights:
            own, total = factor.weights["sample"], factor.weights["reference"]
            if (over := (own > total * (1 + 1e-12)) & (total > 0)).any():
                level = factor.labels[over.argmax()]
                return f"{opening}, with more than its total in {f'{factor.name}[{level}]'!r}."
    return None


def unknown(sample: float, doubt: str | None, elsewhere: Size | None) -> Size:
    """The size for a reference that gives none, or none to be believed because of `doubt`."""
    if doubt and not (elsewhere and elsewhere.known):
        warn("unknown_size", f"{doubt} {_UNKNOWN}")
    return elsewhere or Size(sample * LARGE, False)


def require_room(size: float, sample: float, what: str, remedy: str) -> None:
    """Fail if the sample cannot be part of a population of this size."""
    if size < sample * (1 - 1e-12):
        raise InputError(
            f"{what} {size:,.10g}, less than the sample's size, {sample:,.10g}. {remedy}."
        )


def size_unknown(purpose: str, instead: str = "") -> InputError:
    """The error for something that needs the size."""
    return InputError(
        f"{purpose} needs the population's size, which the reference does not give. {GIVE_SIZE}"
        f"{f' Or {instead}.' if instead else ''}"
    )
