"""Terms, questions and option objects, written as data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import polars as pl
import polars.selectors as cs

import polars_nonprob as pn
from polars_nonprob.command.keys import Table, call, parameters, table, text, within
from polars_nonprob.errors import OptionError, suggestion

_Makers = Mapping[str, Callable[..., Any]]
_SELECTORS: _Makers = {
    "starts_with": cs.starts_with,
    "ends_with": cs.ends_with,
    "contains": cs.contains,
    "matches": cs.matches,
}
_TERMS: _Makers = {
    "spline": pn.spline,
    "factor": pn.factor,
    "number": pn.number,
    "multiple": pn.multiple,
    "net": pn.net,
}
_OPTIONS: Mapping[str, _Makers] = {
    "variance": {
        "bootstrap": pn.Bootstrap,
        "jackknife": pn.Jackknife,
        "brr": pn.BRR,
        "mini_bootstrap": pn.MiniBootstrap,
        "sandwich": pn.Sandwich,
    },
    "trim": {"trim": pn.Trim},
    "penalty": {"penalty": pn.Penalty},
    "replicates": {"replicates": pn.Replicates},
    "model": {"nn": pn.NN, "pmm": pn.PMM, "loess": pn.Loess},
    "method": {
        "classes": pn.Classes,
        "kernel": pn.Kernel,
        "membership": pn.Membership,
        "two_arm": pn.TwoArm,
    },
}
#: The arguments that take columns, terms or questions.
_COLUMNS = {
    *("target", "on", "selection", "outcome", "varying", "response", "terms", "calibrated"),
    *("clusters", "strata", "fpc", "over", "by", "within", "exact", "column", "columns"),
    "questions",
}


def arguments(keys: Table) -> Table:
    """The values of a table as the Python arguments of those names take them."""
    found = {}
    for key, value in keys.items():
        with within(key):
            found[key] = _argument(key, value)
    return found


def _argument(key: str, value: Any) -> Any:
    if key in _COLUMNS:
        return _columns(value)
    if key == "learner":
        raise OptionError("A learner is Python code, which a job cannot hold. Use the library.")
    if key in ("bounds", "trim", "quantiles") and isinstance(value, list):
        return tuple(value)
    if key == "quantiles" and isinstance(value, dict):
        return {name: _by_number(points) for name, points in value.items()}
    if key == "variance" and value in ("none", False):
        return None
    if key == "penalty" and isinstance(value, dict) and value.keys() & {"selection", "outcome"}:
        return {model: _argument(key, own) for model, own in value.items()}
    if key in _OPTIONS and (
        isinstance(value, dict)
        or (key in ("variance", "model") and isinstance(value, str) and value != "analytic")
    ):
        return _option(_OPTIONS[key], value)
    if key == "replicates":
        return pn.Replicates(_columns(value))
    return value


def _by_number(points: Any) -> Any:
    """TOML's keys are text, and an unquoted 0.5 is the key 5 within the key 0."""
    if not isinstance(points, dict):
        return points
    flat: Table = {}
    for key, value in points.items():
        flat |= (
            {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
        )
    try:
        return {float(key): value for key, value in flat.items()}
    except ValueError:
        raise OptionError('The keys must be shares, as in { "0.5" = 41 }.') from None


def _maker(makers: _Makers, name: object) -> Callable[..., Any] | None:
    folded = str(name).casefold().replace("_", "")
    return next((make for own, make in makers.items() if own.replace("_", "") == folded), None)


def _option(makers: _Makers, value: Any) -> Any:
    """From a name, ``{ type = "name", ... }``, ``{ name = { ... } }`` or ``{ name = first }``."""
    keys: Table = {"type": value} if isinstance(value, str) else table(value)
    naming = ["type"] if len(makers) == 1 else ["type", "method", "kind", "name"]
    if (named := next((key for key in naming if key in keys), None)) is not None:
        name = keys.pop(named)
    elif (name := next((key for key in keys if _maker(makers, key)), None)) is not None:
        own = keys.pop(name)
        first = parameters(_maker(makers, name) or dict)[0]
        keys |= own if isinstance(own, dict) else {} if own is True else {first: own}
    elif len(makers) == 1:
        (name,) = makers
    else:
        hint = "".join(suggestion(key, makers) for key in list(keys)[:1])
        raise OptionError(f"Say which is meant, with type = one of {', '.join(makers)}.{hint}")
    if (make := _maker(makers, name)) is None:
        if makers is not _OPTIONS["penalty"] or "kind" in keys:
            hint = suggestion(str(name), makers)
            raise OptionError(f"{name!r} is not one of {', '.join(makers)}.{hint}")
        make, keys = pn.Penalty, keys | {"kind": name}
    if make is pn.Replicates and keys.keys() & _SELECTORS:
        keys["columns"] = {key: keys.pop(key) for key in keys.keys() & _SELECTORS}
    return call(make, arguments(keys))


def _columns(value: Any) -> Any:
    """Names and formulas stay text. A table is a selector, a term or a question."""
    if isinstance(value, list):
        return [_columns(item) for item in value]
    if isinstance(value, str):
        return value
    if not isinstance(value, dict):
        raise OptionError(f"{value!r} must be a column's name, in quotation marks.")
    keys, heads = dict(value), [*_SELECTORS, *_TERMS, "interaction"]
    if keys.get("type") in list(_TERMS):
        return call(_TERMS[keys.pop("type")], arguments(keys))
    head = next((key for key in keys if key in heads), None)
    if head is None:
        hint = "".join(suggestion(key, heads) for key in list(keys)[:1])
        raise OptionError(f"{value!r:.80} needs one of the keys {', '.join(heads)}.{hint}")
    first = keys.pop(head)
    if head in _TERMS:
        if isinstance(first, dict) and first.keys() & {"column", "columns"}:
            return call(_TERMS[head], arguments(first | keys))
        if head == "net" and "groups" in keys and "nets" not in keys:
            keys["nets"] = keys.pop("groups")
        return call(_TERMS[head], keys, _columns(first))
    if keys:
        raise OptionError(f"{head} takes no other key, such as {next(iter(keys))!r}.")
    if head == "interaction":
        return pn.interaction(*_columns(first if isinstance(first, list) else [first]))
    try:
        selector = _SELECTORS[head](text(first, head))
        pl.DataFrame(schema=["name"]).select(selector)
    except pl.exceptions.PolarsError:
        raise OptionError(f"{first!r} is no regular expression.") from None
    return selector
