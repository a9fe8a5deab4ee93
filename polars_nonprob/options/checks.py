"""Checks of scalar arguments."""

from __future__ import annotations

import math
import numbers
from typing import Any, get_args

from polars_nonprob.errors import OptionError, suggestion


def choice(name: str, value: object, literal: Any) -> None:
    """Require one of the values of a `Literal` type."""
    allowed = get_args(literal)
    if not isinstance(value, str) or value not in allowed:
        options = ", ".join(map(repr, allowed))
        hint = suggestion(value, allowed) if isinstance(value, str) else ""
        raise OptionError(f"{name}={value!r} is not one of {options}.{hint}")


def flag(name: str, value: object) -> None:
    """Require True or False."""
    if not isinstance(value, bool):
        raise OptionError(f"{name}={value!r} must be True or False.")


def whole(name: str, value: object, least: int) -> None:
    """Require an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{name}={value!r} must be a whole number of at least {least}.")


def is_number(value: object) -> bool:
    """Whether `value` is a finite number, of any numeric type but bool."""
    if isinstance(value, bool | complex) or not isinstance(value, numbers.Number):
        return False
    return math.isfinite(value)  # type: ignore[arg-type]


def between(
    name: str, value: Any, low: float, high: float = math.inf, *, closed: str = "neither"
) -> None:
    """Require a finite number in a range. `closed` is "neither", "low", "high" or "both"."""
    with_low, with_high = closed in ("low", "both"), closed in ("high", "both")
    if is_number(value) and (
        low < value < high or (with_low and value == low) or (with_high and value == high)
    ):
        return
    wanted = f"{'at least' if with_low else 'above'} {low:g}"
    if high < math.inf:
        wanted += f" and {'at most' if with_high else 'below'} {high:g}"
    raise OptionError(f"{name}={value!r} must be a number {wanted}.")


def unused(reason: str, **options: object) -> None:
    """Refuse any of `options` that was given, that is, is neither None nor False."""
    for name, value in options.items():
        if value is not None and value is not False:
            shown = f"{name}={value!r}" if len(repr(value)) < 60 else f"{name}="
            raise OptionError(f"{shown} does not apply {reason}. Leave it out.")
