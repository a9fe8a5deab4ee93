"""What the public function of every estimator is made with."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from polars_nonprob.arguments.starts import read_starts
from polars_nonprob.data.frames import as_frame
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.errors import OptionError, suggestion
from polars_nonprob.options.common import CommonOptions
from polars_nonprob.results.fit import Fit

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
        fit = function(*bound.args, **bound.kwargs)
        unasked = "family" in signature.parameters and "family" not in given
        fit._analysis.default_family = unasked
        fit._analysis.takes = frozenset(signature.parameters)
        bound.apply_defaults()
        if unasked:
            # An update must not seem to ask for the default.
            del bound.arguments["family"]
        return fit._called(checked, bound.arguments)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


def analysis(inputs: Inputs, estimator: Estimator, started: Sequence[str] = ()) -> Analysis:
    """What a `Fit` is made of. `started` names the models that take starting values."""
    from polars_nonprob.results.analysis import Analysis

    return Analysis(inputs, estimator, started, read_starts(inputs.options.start, started))
