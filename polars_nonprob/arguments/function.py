"""What the public function of every estimator is made with."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from polars_nonprob.arguments.starts import read_starts
from polars_nonprob.data.frames import as_frame
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.errors import OptionError, gathering, suggestion
from polars_nonprob.options.common import CommonOptions, Within
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.groups import are_references

if TYPE_CHECKING:
    from polars_nonprob.inference.estimator import Estimator
    from polars_nonprob.results.analysis import Analysis

_Parameters = ParamSpec("_Parameters")
_Fit = TypeVar("_Fit", bound=Fit[Any])


class OptionTypeError(OptionError, TypeError):
    """A call has an argument that the estimator does not take, or lacks one that it needs."""


def estimator_function(function: Callable[_Parameters, _Fit]) -> Callable[_Parameters, _Fit]:
    """Spell out a function's ``**common``, word a wrong call's errors, and let fits `update`."""
    declared, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    own = [p for p in declared.parameters.values() if p.kind is not p.VAR_KEYWORD]
    common = [
        inspect.Parameter(field.name, keyword, default=field.default, annotation=field.type)
        for field in dataclasses.fields(CommonOptions)
    ]
    signature = declared.replace(parameters=own + common)

    @functools.wraps(function)
    def checked(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Fit:
        for name in kwargs.keys() - signature.parameters.keys():
            raise OptionTypeError(
                f"{name}= does not apply to {function.__name__}()."
                f"{suggestion(name, signature.parameters)}"
            )
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise OptionTypeError(f"{function.__name__}(): {error}.") from None
        given = bound.arguments
        for name, where in ((own[0].name, "sample"), ("start", "start frame")):
            if name in given:
                given[name] = as_frame(given[name], where)
        unasked = "family" in signature.parameters and "family" not in given
        # An update must not seem to ask for the default family.
        arguments = {k: given.get(k, p.default) for k, p in signature.parameters.items()}
        if unasked:
            del arguments["family"]
        if not isinstance(given.get("over"), Within | None):
            from polars_nonprob.results.groups.fit import grouped

            CommonOptions(**{k: given[k] for k in ("over", "on_failure", "engine") if k in given})
            return cast(_Fit, grouped(checked, arguments))
        _require_ungrouped(given)
        with gathering() as called:
            fit = function(*bound.args, **bound.kwargs)
        fit._analysis.notices.add(*called)
        fit._analysis.default_family = unasked
        fit._analysis.takes = frozenset(signature.parameters)
        return fit._called(checked, arguments)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


def _require_ungrouped(given: Mapping[str, Any]) -> None:
    """Refuse arguments that differ by group."""
    for name, value in given.items():
        if isinstance(value, Fit) and value._over:
            raise OptionError(
                f"{name} is a fit with over={value._over!r}. Give this call the same over=."
            )
        if isinstance(value, Mapping) and (name == "pop_size" or are_references(value)):
            raise OptionError(f"{name} is a dict by group. Name the groups' columns with over=.")


def analysis(inputs: Inputs, estimator: Estimator, started: Sequence[str] = ()) -> Analysis:
    """What a `Fit` is made of. `started` names the models that take starting values."""
    from polars_nonprob.results.analysis import Analysis

    return Analysis(inputs, estimator, started, read_starts(inputs.options.start, started))
