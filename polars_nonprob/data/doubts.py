"""Warnings of input that can be used as it stands, but was probably meant otherwise."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import pairwise

import numpy as np

from polars_nonprob.data.covariates import Covariate, Number
from polars_nonprob.data.profile import Ends, Moments
from polars_nonprob.data.sources import Reading
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import COUNTED, Side
from polars_nonprob.errors import counted, warn
from polars_nonprob.kernels.jit import Floats

# Codes for a missing answer. Honest numbers end in the second kind too often for one row to tell.
_NINES = re.compile(r"-?(9+[7-9]|99+[0-6]|99+\.9+)")
_OTHER_CODES = re.compile(r"-1|-?([7-9]|9[56]|66+|77+|88+)")
# This many rows at the codes are a pile, and twice as many if the codes have one digit.
_PILE = 3


def review_numbers(
    covariates: Iterable[Covariate], targets: Iterable[Covariate], readings: Mapping[Side, Reading]
) -> None:
    """Warn of numbers that look like codes, in all their values or in a few."""
    numbers = [found for found in covariates if isinstance(found, Number)]
    for number in numbers:
        _warn_of_codes(number)
        _warn_of_missing_codes(number, readings, "nulls='drop' or 'indicator'")
    review_columns(targets, readings, "target_nulls='skip'")


def review_columns(
    columns: Iterable[Covariate], readings: Mapping[Side, Reading], option: str = ""
) -> None:
    """Warn of codes for missing answers in what is estimated. `option` lets their nulls pass."""
    for column in columns:
        if isinstance(column, Number):
            _warn_of_missing_codes(column, readings, option)


def _warn_of_codes(number: Number) -> None:
    values = sum(number.moments.values(), Moments()).values
    if number.variable.role == "auto" and values is not None and len(values) >= 3:
        (root,) = number.variable.roots
        factor, plain = (f"{mark}({root if root.isidentifier() else f'`{root}`'})" for mark in "CI")
        if "`" in root or root != number.name:
            factor, plain = "pn.factor(...) around it", "pn.number(...)"
        warn(
            "codes_as_numbers",
            f"{number.name!r} is an integer column with {len(values)} distinct values, and is "
            f"used as a number. Write {factor} if they are codes, or {plain} to keep it a number.",
        )


def _warn_of_missing_codes(number: Number, readings: Mapping[Side, Reading], option: str) -> None:
    places, found = [], set[float]()
    for side in number.moments.keys() & readings.keys():
        reading = readings[side]
        ends = reading.profile.ends.get(reading.query.field(number.variable))
        if ends is not None and (codes := missing_codes(ends)):
            places.append(f"{counted(sum(codes.values()), 'row')} of the {side}")
            found |= codes.keys()
    if found:
        shown = ", ".join(f"{code:.15g}" for code in sorted(found))
        warn(
            "missing_codes",
            f"{number.name!r} is {shown} in {' and '.join(sorted(places))}, far beyond its other "
            'values. Does that mean "don\'t know" or "refused"? It is used as a number. If it is '
            f"a code, make it null with .replace([{shown}], None) on the column"
            f"{option and f', and pass {option}'}.",
        )


def missing_codes(ends: Ends) -> dict[float, float]:
    """The values at either end of a number that seem to mark missing answers, with their rows."""
    found: dict[float, float] = {}
    for near, far in ((ends.high, ends.low), (ends.low, ends.high)):
        values = [value for value, _ in near]
        outward = 1 if near is ends.high else -1
        others = [value for value, _ in far if not _is_code(value, -outward)]
        run = next((k for k, v in enumerate(values) if not _is_code(v, outward)), len(values))
        # Ages of 98 and 99 may lie between the rest and a 999, so each split is tried.
        for split in range(min(run, len(values) - 2) if others else 0, 0, -1):
            if _stand_apart(dict(near[:split]), values[split:], others[0]):
                found |= near[:split]
                break
    return found


def _is_code(value: float, outward: int) -> bool:
    text = f"{value:.15g}"
    return value * outward > 0 and bool(_NINES.fullmatch(text) or _OTHER_CODES.fullmatch(text))


def _stand_apart(codes: Mapping[float, float], rest: list[float], opposite: float) -> bool:
    """Whether codes are too far from the `rest`, which runs inwards, to be its tail."""
    nearest = min(codes, key=abs)
    gap, span = abs(nearest - rest[0]), abs(rest[0] - opposite)
    step = max(abs(a - b) for a, b in pairwise(rest[:4]))
    piled = sum(codes.values()) >= _PILE * (2 if 0 < nearest < 10 else 1)
    nines = any(_NINES.fullmatch(f"{code:.15g}") for code in codes)
    if nearest < 0 <= rest[0] and (nines or (piled and gap >= 7)):
        return True
    if gap < 3 or (gap < 3 * step and gap < 5 * span):
        return False
    if piled:
        return gap >= span / 2
    if abs(nearest) >= 900 and nines:
        return gap >= span
    return gap >= (2 if nines else 5) * span


def review_case_weights(
    sample: Reading, targets: Iterable[Covariate], *, binomial: bool, has_base_weights: bool
) -> None:
    """Warn of `case_weights` that seem to be survey weights, or the sizes of cells."""
    if (weight := sample.query.weight) is None or weight.name == COUNTED:
        return
    profile = sample.profile
    # A long table of frequencies has some rare rows. Equal weights are no survey's.
    expanding = profile.rows >= 200 and 10 <= profile.least_weight < profile.weight / profile.rows
    if expanding or not profile.whole_weights:
        sign = "has fractions" if not profile.whole_weights else "is 10 or more in every row"
        remedy = "If they are survey weights, pass them as base_weights= instead."
        if not has_base_weights:
            remedy = (
                "If they are survey weights, leave them out, since this estimator models the "
                "whole chance of being in the sample, or pass them as base_weights= to calibrate()."
            )
        warn(
            "case_weights",
            f"case_weights: {weight.name!r} {sign}, but counts as frequencies: the sample "
            f"is taken to have {sample.profile.weight:,.0f} independent units, and the standard "
            f"errors follow from that. {remedy}",
        )
    for target in targets:
        if isinstance(target, Number) and _are_shares(target, sample, binomial):
            y, n = f"pl.col({target.name!r})", f"pl.col({weight.name!r})"
            columns = all(v.plain and v.roots == (v.name,) for v in (weight, target.variable))
            first = "" if columns else "Add the target and the weight to the frame by these names. "
            warn(
                "case_weights",
                f"The target {target.name!r} has values between 0 and 1, and case_weights count "
                "as frequencies, so all units of a row are taken to have that very value. If it "
                f"is a share of successes, the standard errors are too small. {first}Give the "
                "successes and the failures a row each: pl.concat(["
                f"frame.with_columns(({n} * {y}).round(), pl.lit(1).alias({target.name!r})), "
                f"frame.with_columns(({n} * (1 - {y})).round(), pl.lit(0).alias({target.name!r}))"
                "])",
            )


def _are_shares(target: Number, sample: Reading, binomial: bool) -> bool:
    """Without a binomial model to say so, each value must be a whole number of its row's units."""
    seen = target.moments["sample"]
    if seen.low < 0 or seen.high > 1 or is_binary(target):
        return False
    between, uneven, several = sample.table.sum(partial(_fractions, target))
    return bool(between and (binomial or (several and not uneven)))


def _fractions(target: Number, chunk: Chunk) -> Floats:
    y, count = target.read(chunk), chunk.count[0]
    between = (y > 0) & (y < 1)
    y, count = y[between], count[between]
    uneven = np.abs(y * count - np.round(y * count)) > np.minimum(1e-6 * count, 0.01)
    return np.array([y.size, uneven.sum(), (count > 1).sum()], float)


def is_binary(number: Number, side: Side = "sample") -> bool:
    """Whether a source has only 0 and 1, which alone give such a mean so large a variance."""
    seen = number.moments[side]
    most = seen.mean * (1 - seen.mean)
    return {seen.low, seen.high} <= {0, 1} and seen.sd**2 >= most * (1 - 1e-9)
