"""Exceptions, warnings and the helpers that word them."""

from __future__ import annotations

import importlib
import logging
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType, ModuleType
from typing import Any, Literal, NamedTuple, ParamSpec, TypeVar

_Parameters = ParamSpec("_Parameters")
_Value = TypeVar("_Value")

#: What a warning is about. docs/errors.md explains each.
WarningKind = Literal[
    "binary_target",
    "case_weights",
    "codes_as_numbers",
    "differing_types",
    "domain_outside_model",
    "dropped_columns",
    "dropped_rows",
    "empty_domain",
    "extreme_weights",
    "failed_group",
    "failed_replicates",
    "imbalance",
    "imputed_skips",
    "learner_settings",
    "lone_cells",
    "low_recall",
    "matching_bias",
    "matching_replicates",
    "missing_as_text",
    "missing_codes",
    "model_misfit",
    "negative_weights",
    "overdispersion",
    "partial_skips",
    "plug_in_bias",
    "poor_overlap",
    "rescaled_totals",
    "sampler",
    "separation",
    "shared_reference",
    "sheet_errors",
    "singular_covariance",
    "skewed_target",
    "skipped_cells",
    "small_domain",
    "text_among_numbers",
    "unknown_areas",
    "unknown_size",
    "unmatched_answers",
    "unpicklable",
    "unsampled_levels",
    "unseen_levels",
    "untestable",
    "weak_identification",
    "weights_alone",
    "whole_population",
]

logger = logging.getLogger("polars_nonprob")
# Without a handler, logging would print each warning beside Python's own copy.
logger.addHandler(logging.NullHandler())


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


class Notice(NamedTuple):
    """A warning as data."""

    kind: WarningKind
    message: str


class Notices:
    """Distinct warnings, in the order of their first coming. Any thread may add or read them."""

    def __init__(self, notices: Iterable[Notice] = ()) -> None:
        self._found = dict.fromkeys(notices)

    def add(self, *notices: Notice) -> None:
        """Keep those that are new."""
        self._found.update(dict.fromkeys(notices))

    def __iter__(self) -> Iterator[Notice]:
        return iter(self._found.copy())

    def __len__(self) -> int:
        return len(self._found)


@dataclass
class _Listener:
    notices: Notices
    holds: bool
    open: bool = True


_listeners = ContextVar[tuple[_Listener, ...]]("polars_nonprob.listeners", default=())


@contextmanager
def gathering(into: Notices | None = None, *, hold: bool = False) -> Iterator[Notices]:
    """Note the warnings of the work within, whatever Python's filters are.

    That includes what it hands to this package's threads, and lazy results that are both made and
    collected within. Other threads' work is not affected. Do not `yield` within.

    Parameters
    ----------
    into
        Where to note them, if not in a new collection.
    hold
        Whether they go no further: to no outer `gathering`, to no log, and not to `warnings`.
    """
    listener = _Listener(Notices() if into is None else into, hold)
    token = _listeners.set((listener, *_listeners.get()))
    try:
        yield listener.notices
    finally:
        listener.open = False
        _listeners.reset(token)


class Audience:
    """The `gathering`s around the place where this is made, for work on another thread."""

    def __init__(self) -> None:
        self._listeners = _listeners.get()

    def __reduce__(self) -> tuple[Any, ...]:
        return Audience, ()

    def run(
        self,
        work: Callable[_Parameters, _Value],
        *args: _Parameters.args,
        **kwargs: _Parameters.kwargs,
    ) -> _Value:
        """Do some work, whose warnings go to those of them that have not ended."""
        token = _listeners.set(self._listeners)
        try:
            return work(*args, **kwargs)
        finally:
            _listeners.reset(token)


def warn(kind: WarningKind, message: str) -> None:
    """Note and log a warning, and issue it as from the first caller outside this package."""
    for listener in _listeners.get():
        if listener.open:
            listener.notices.add(Notice(kind, message))
            if listener.holds:
                return
    logger.warning("%s: %s", kind, message, extra={"kind": kind})
    package = os.path.dirname(__file__)
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warning = NonprobWarning(message)
    warning.kind = kind
    warnings.warn(warning, stacklevel=level)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log at debug level that some work begins, and how long it took."""
    logger.debug("%s ...", name, extra={"stage": name})
    began, outcome = time.perf_counter(), "stopped after"
    try:
        yield
        outcome = "took"
    finally:
        seconds = time.perf_counter() - began
        logger.debug(
            "%s %s %.3f s", name, outcome, seconds, extra={"stage": name, "seconds": seconds}
        )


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
