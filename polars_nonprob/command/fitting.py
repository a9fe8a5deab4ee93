"""The table ``[fit]``: which estimator is meant, and its arguments."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import fields
from typing import Any

import polars_nonprob as pn
from polars_nonprob.command import objects
from polars_nonprob.command.keys import Table, call, require_arguments, table, text, within
from polars_nonprob.command.sources import Sources
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import OptionError, ResourceError, require, suggestion
from polars_nonprob.namespace import Namespace
from polars_nonprob.options.common import CommonOptions

Estimator = Callable[..., pn.Fit[Any]]
ESTIMATORS: dict[str, Estimator] = {
    name: getattr(pn, name) for name in vars(Namespace) if name in pn.__all__
}
_SPELLINGS = {"targets": "target", "scheduler": "engine"}
#: The estimators that some arguments leave no doubt about, the first that fits.
_IMPLIED = [
    ({"on"}, "calibrate"),
    ({"varying"}, "mrp"),
    ({"selection", "outcome"}, "doubly_robust"),
    ({"selection"}, "ipw"),
    ({"outcome"}, "mass_impute"),
    ({"weights"}, "weighted"),
]


def estimator_of(given: object) -> tuple[Estimator, Table]:
    """The function that a table names, and the keys that are left for it.

    Some estimators have a `method` or an `estimator` of their own, so the first of ``function``,
    ``estimator`` and ``method`` that holds an estimator's name decides.
    """
    keys = table(given, _SPELLINGS)
    naming = [key for key in ("function", "estimator", "method") if isinstance(keys.get(key), str)]
    named = next((key for key in naming if keys[key] in ESTIMATORS), None)
    names = ", ".join(ESTIMATORS)
    if named is not None and (
        named == naming[0] or (naming[0] == "estimator" and keys[named] == "nonignorable")
    ):
        return ESTIMATORS[keys.pop(named)], keys
    if naming and keys[naming[0]] in ("rake", "raking") and len(naming) == 1:
        del keys[naming[0]]
        return ESTIMATORS["calibrate"], keys
    implied = next((name for needed, name in _IMPLIED if needed <= keys.keys()), None)
    hint = suggestion(keys[naming[0]], ESTIMATORS) if naming else ""
    if naming and (naming[0] != "method" or implied is None):
        raise OptionError(f"{naming[0]} = {keys[naming[0]]!r} is not one of {names}.{hint}")
    if implied is None:
        known = ["estimator", *(key for needed, _ in _IMPLIED for key in needed)]
        hint = "".join(filter(None, (suggestion(key, known) for key in keys)))
        raise OptionError(f"Add the key estimator, with one of {names}.{hint}")
    return ESTIMATORS[implied], keys


def require_keys(function: Estimator, keys: Table, referenced: bool) -> None:
    """Fail before any file is read if the keys do not suit the estimator."""
    if "reference" in keys:
        raise OptionError("The reference has a table of its own, [reference]. Move it there.")
    needs = function is not ESTIMATORS["weighted"]
    if referenced != needs:
        change = "Add" if needs else "Remove"
        raise OptionError(
            f"{function.__name__} takes {'a' if needs else 'no'} reference. {change} [reference]."
        )
    require_arguments(function, [*keys, *(["reference"] if needs else [])], 1)


def fit(function: Estimator, keys: Table, sample: Frame, reference: Any, sources: Sources) -> Any:
    """Call the estimator. Arguments that are frames or references name files."""
    found = objects.arguments(keys)
    for key, value in keys.items():
        with within(key):
            if key == "base_weights" and isinstance(value, dict):
                found[key] = _first_step(value, keys, sample, reference, sources)
            elif key == "totals":
                found[key] = sources.reference(value)
            elif key == "known" or (key == "start" and isinstance(value, str)):
                found[key] = sources.frame(value).lazy().collect()
    return call(function, found | ({} if reference is None else {"reference": reference}), sample)


def _first_step(given: Table, outer: Table, sample: Frame, reference: Any, sources: Sources) -> Any:
    """A fit whose weights are calibrated further. It reads the rows as the second does."""
    function, keys = estimator_of(given)
    if "reference" in keys:
        reference = sources.reference(keys.pop("reference"))
    alike = [
        field.name for field in fields(CommonOptions) if field.name not in ("start", "variance")
    ]
    return fit(
        function, {k: outer[k] for k in alike if k in outer} | keys, sample, reference, sources
    )


def connected(address: object, stack: ExitStack) -> Any:
    """A client of the Dask scheduler at this address, which the stack closes."""
    distributed, address = require("distributed", "dask"), text(address, "engine")
    try:
        return stack.enter_context(distributed.Client(address, set_as_default=False))
    except (OSError, ValueError) as error:
        raise ResourceError(
            f"No Dask scheduler answers at {address!r}: {str(error).rstrip('.')}. Check that it "
            "runs, and give its address as it prints it."
        ) from error
