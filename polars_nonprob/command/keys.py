"""The tables of a job: their keys are checked, and errors say which table is meant."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from polars_nonprob.errors import NonprobError, OptionError, suggestion

Table: TypeAlias = dict[str, Any]
_Made = TypeVar("_Made")


@contextmanager
def within(place: str) -> Iterator[None]:
    """Lead the message of an error with the part of the job that caused it."""
    try:
        yield
    except NonprobError as error:
        error.args = (f"{place}: {error}",)
        raise


def table(given: object, spellings: Mapping[str, str] | None = None) -> Table:
    """A copy of a table, with each key under its main spelling."""
    if not isinstance(given, dict):
        raise OptionError(f"{given!r:.80} must be a table of keys, as in {{ key = value }}.")
    found: Table = {}
    for key, value in given.items():
        if (name := (spellings or {}).get(key, key)) in found:
            raise OptionError(f"{key!r} gives {name!r} a second time. Keep one.")
        found[name] = value
    return found


def require_known(keys: Iterable[str], known: Iterable[str], advice: str = "") -> None:
    """Fail for a key that nothing would use."""
    names = list(dict.fromkeys(known))
    for key in keys:
        if key not in names:
            hint = suggestion(key, names) or f" The keys are {', '.join(names)}."
            raise OptionError(f"The key {key!r} is unknown{advice}.{hint}")


def taken(keys: Table, names: Iterable[str]) -> Table:
    """Move some keys out of a table."""
    return {name: keys.pop(name) for name in names if name in keys}


def parameters(function: Callable[..., Any], skipped: int = 0) -> list[str]:
    """The names of a function's arguments."""
    return list(inspect.signature(function).parameters)[skipped:]


def require_arguments(function: Callable[..., Any], keys: Iterable[str], skipped: int = 0) -> None:
    """Fail unless the keys are arguments of a function, and all that it needs."""
    given = list(keys)
    declared = inspect.signature(function).parameters
    # One that passes its arguments on leaves them to be checked there.
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in declared.values()):
        return
    require_known(given, parameters(function, skipped), f" to {function.__name__}")
    for name, parameter in list(declared.items())[skipped:]:
        if parameter.default is parameter.empty and name not in given:
            raise OptionError(f"{function.__name__} needs the key {name!r}. Add it.")


def call(function: Callable[..., _Made], keys: Table, *first: Any) -> _Made:
    """Call a function with a table's keys."""
    require_arguments(function, keys, len(first))
    try:
        return function(*first, **keys)
    except (TypeError, ValueError, AttributeError) as error:
        if isinstance(error, NonprobError):
            raise
        raise OptionError(
            f"A value among {', '.join(keys)} has a form that {function.__name__} does not "
            f"take: {error}"
        ) from error


def text(given: object, key: str) -> str:
    """Require text that is not empty."""
    if not isinstance(given, str) or not given or "\0" in given:
        raise OptionError(f"{key} = {given!r:.80} must be text in quotation marks.")
    return given
