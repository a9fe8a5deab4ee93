"""The options that every estimator takes: their checks, their documentation, and the fit."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ParamSpec, TypeAlias, TypeVar

import polars as pl

from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Survey
from polars_nonprob.data.variables import Frame, require_column, schema_of
from polars_nonprob.errors import OptionError, listing, require, suggestion
from polars_nonprob.options import checks
from polars_nonprob.options.variance import BRR, Resampling
from polars_nonprob.results.fit import Fit

if TYPE_CHECKING:
    from polars_nonprob.estimators.base import Estimator
    from polars_nonprob.models.fitter import Control, Starts
    from polars_nonprob.results.study import Study

Start: TypeAlias = Mapping[str, float] | Mapping[str, Mapping[str, float]] | Frame | None
_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")

_FIRST = """\
frame
    The non-probability sample. A LazyFrame gives lazy results.
target
    The columns or expressions to estimate.
reference
    What is known about the population: a `Survey`, a `Population` or `Totals`."""

_LAST = """\
variance
    ``"analytic"``, `Bootstrap`, `Jackknife`, `BRR`, `MiniBootstrap`, or None for no
    standard errors.
pop_size
    If given, means divide by it (Horvitz-Thompson), not by the sum of weights (Hájek).
case_weights
    Frequencies: a row of weight 2 counts exactly as two rows.
nulls
    ``"error"``; ``"drop"`` to leave out rows with a null or NaN in a used column; or
    ``"indicator"`` to give missing covariates model columns of their own.
seed
    Fixes every random choice, on any number of threads.
progress
    Whether to show progress bars. By default they appear on long work in a terminal or notebook.
engine
    A ``distributed.Client``, whose workers then read and keep the rows.
start
    Starting coefficients: another fit's ``coefficients()``, or a dict by column name, under
    ``"selection"`` and ``"outcome"`` if there are two models. Columns left out start at 0.
tol
    The solver stops once a step changes the linear predictors by less, as a root mean square.
max_iter
    The most Newton steps for each model."""


class OptionTypeError(OptionError, TypeError):
    """A call has an argument that the estimator does not take, or lacks one that it needs."""


def estimator_function(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Complete an estimator's docstring, and word the errors of a wrong call."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Result:
        for name in kwargs.keys() - signature.parameters.keys():
            raise OptionTypeError(
                f"{name}= does not apply to {function.__name__}()."
                f"{suggestion(name, signature.parameters)}"
            )
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            raise OptionTypeError(f"{function.__name__}(): {error}.") from None
        return function(*args, **kwargs)

    return documenting(first=_FIRST, last=_LAST)(checked)


def documenting(**passages: str) -> Callable[[_Result], _Result]:
    """Replace ``{name}`` in a docstring with text that several functions share."""

    def fill(function: _Result) -> _Result:
        function.__doc__ = inspect.cleandoc(function.__doc__ or "")
        for name, passage in passages.items():
            function.__doc__ = function.__doc__.replace(f"{{{name}}}", passage)
        return function

    return fill


class Call:
    """The arguments of one call of an estimator."""

    def __init__(self, function: Callable[..., Any], local: Mapping[str, Any]) -> None:
        self.function = function
        self.arguments = given = {
            name: local[name] for name in inspect.signature(function).parameters
        }
        self.inputs = Inputs(
            given["frame"],
            given["target"],
            given["reference"],
            given["case_weights"],
            given["nulls"],
            given["engine"],
        )
        _check_variance(given["variance"], given["reference"])
        if given["pop_size"] is not None:
            checks.between("pop_size", given["pop_size"], 0)
        checks.whole("seed", given["seed"], 0)
        if given["progress"] is not None:
            checks.flag("progress", given["progress"])
        checks.between("tol", given["tol"], 0, 1)
        checks.whole("max_iter", given["max_iter"], 1)
        engine = given["engine"]
        if engine is not None and not isinstance(engine, require("distributed", "dask").Client):
            raise OptionError(
                f"engine={engine!r} must be a distributed.Client, such as Client() for this "
                "machine or Client(address) for a scheduler, or None."
            )
        if engine is not None and engine.asynchronous:
            raise OptionError("engine= must be a blocking client. Leave out asynchronous=True.")

    def fit(
        self,
        estimator: Estimator,
        models: Sequence[str],
        study: type[Study] | None = None,
        kind: type[Fit[Any]] = Fit,
    ) -> Any:
        """The fit of an estimator whose `models` have coefficients, as an instance of `kind`."""
        from polars_nonprob.results.study import Study

        given = self.arguments
        starts = _starts(given["start"], models)
        control = functools.partial(
            _control, given["tol"], given["max_iter"], int(given["seed"]), starts
        )
        pop_size = None if given["pop_size"] is None else float(given["pop_size"])
        options = given["variance"], pop_size, given["progress"], int(given["seed"])
        return kind(
            (study or Study)(self.inputs, estimator, *options, control), self.function, given
        )


def _control(tol: float, max_iter: int, seed: int, starts: Callable[[], Starts]) -> Control:
    from polars_nonprob.models.fitter import Control

    return Control(tol, max_iter, seed, starts())


def _check_variance(variance: object, reference: object) -> None:
    if not (variance is None or isinstance(variance, Resampling) or variance == "analytic"):
        raise OptionError(
            f"variance={variance!r} must be 'analytic', pn.Bootstrap(n), pn.Jackknife(), pn.BRR() "
            "or None."
        )
    if isinstance(variance, BRR) and (not isinstance(reference, Survey) or reference.replicates):
        raise OptionError(
            "variance=pn.BRR() makes replicates from a Survey's strata and clusters. For this "
            "reference, use pn.Bootstrap(n) or pn.Jackknife()."
        )


def _starts(start: Start, models: Sequence[str]) -> Callable[[], Starts]:
    """Check `start` as far as it can be without reading rows, and return a way to read it."""
    if start is None:
        return dict
    if not models:
        raise OptionError("start= does not apply: this fit has no coefficients. Leave it out.")
    if isinstance(start, pl.DataFrame | pl.LazyFrame):
        for name in ("model", "target", "term", "estimate"):
            require_column(name, schema_of(start, "start frame"), "start frame")
        return functools.partial(_starts_in_frame, start, models)
    if not isinstance(start, Mapping):
        raise OptionError("start must be a dict by column name, or a frame from coefficients().")
    nested = any(isinstance(value, Mapping) for value in start.values())
    by_model: Mapping[str, Any] = start if nested else {models[0]: start}
    if not by_model.keys() <= set(models) or (not nested and len(models) > 1):
        raise OptionError(f"start must have a dict of coefficients under any of {listing(models)}.")
    starts = _checked({(model, None): values for model, values in by_model.items()})
    return functools.partial(dict, starts)


def _starts_in_frame(frame: Frame, models: Sequence[str]) -> Starts:
    starts: dict[tuple[str, str | None], dict[str, float]] = {}
    rows = frame.lazy().select("model", "target", "term", "estimate").collect().rows()
    for model, target, term, estimate in rows:
        if model in models:
            starts.setdefault((model, target if model == "outcome" else None), {})[term] = estimate
    if not starts:
        raise OptionError(f"start has no rows for the models {listing(models)}. Leave it out.")
    return _checked(starts)


def _checked(starts: Starts) -> Starts:
    for values in starts.values():
        if not isinstance(values, Mapping) or not all(map(checks.is_number, values.values())):
            raise OptionError(f"start must give a finite number for each column, not {values!r}.")
    return starts
