"""Exceptions, warnings and the helpers that word them."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType


class NonprobError(Exception):
    """Base class of every error that this package raises."""


class InputError(NonprobError, ValueError):
    """The data cannot give a trustworthy result."""


class OptionError(NonprobError, ValueError):
    """An argument is invalid, or does not apply to the chosen method."""


class ConvergenceError(NonprobError, ArithmeticError):
    """A model has no solution, or the solver did not reach it."""


class ResourceError(NonprobError):
    """The work needs more memory or disk than it may use."""


class MissingExtraError(NonprobError, ImportError):
    """An optional package is not installed."""


class NonprobWarning(UserWarning):
    """The result stands, but something about it needs attention.

    Attributes
    ----------
    kind
        A name for what is the matter, which stays the same when the wording changes.
    """

    kind: str = ""


def warn(kind: str, message: str) -> None:
    """Issue a `NonprobWarning`, attributed to the first caller outside this package."""
    package = os.path.dirname(__file__)
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warning = NonprobWarning(message)
    warning.kind = kind
    warnings.warn(warning, stacklevel=level)


def listing(values: Iterable[object], most: int = 5) -> str:
    """Show the first few values, and how many there are if some are left out."""
    items = list(values)
    shown = ", ".join(repr(item)[:80] for item in items[:most])
    return shown if len(items) <= most else f"{shown}, ... ({len(items):,} in all)"


def counted(count: float, noun: str) -> str:
    """Word a count: ``1 row``, ``1,200 rows``."""
    return f"{count:,.0f} {noun}{'' if round(count) == 1 else 's'}"


def suggestion(name: str, candidates: Iterable[str]) -> str:
    """A sentence that offers the candidate nearest to `name`, or nothing."""
    import difflib

    folded = {candidate.casefold().strip(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(name.casefold().strip(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the package {module!r}. Install polars-nonprob with its "
            f'{extra!r} extra, for example: pip install ".[{extra}]" in a clone.'
        ) from error
