"""From the argument `base_weights` to the first step of a calibration."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_nonprob.api.common import Call
from polars_nonprob.api.selection import require_whole_reference
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Survey, Totals, numeric
from polars_nonprob.data.variables import SIDES, Variable
from polars_nonprob.errors import OptionError
from polars_nonprob.results.fit import Fit

if TYPE_CHECKING:
    from polars_nonprob.estimators.base import Estimator
    from polars_nonprob.models.selection import SelectionModel


class Steps:
    """A call that may continue an `ipw` fit.

    Attributes
    ----------
    inputs
        Where the margins are resolved.
    apart
        The same, if the margins have a reference of their own. The fit's reference is then that of
        the `ipw` fit, whose variance counts.
    models
        The models of the first step that take starting values.
    """

    def __init__(self, function: Callable[..., Any], local: Mapping[str, Any]) -> None:
        given, reference = local["base_weights"], local["reference"]
        self.apart: Inputs | None = None
        self.base: Variable | SelectionModel | None = None
        if not isinstance(given, Fit):
            self.call = Call(function, local)
            self.inputs, self.models = self.call.inputs, list[str]()
            if given is not None:
                found = self.inputs.column(given, "sample", "base_weights")
                self.base = numeric(found, self.inputs.resolver, "base_weights")
            return
        self.base, first = _first_step(given, local)
        self.models = ["selection"] * (given._arguments["learner"] is None)
        self.call = Call(function, {**local, "reference": first.reference})
        self.call.arguments["reference"], self.inputs = reference, self.call.inputs
        _read_too(self.inputs, first)
        if _same_reference(first.reference, reference):
            require_whole_reference(given._arguments["method"], "calibration to that reference")
        elif isinstance(reference, Survey):
            raise OptionError(
                "base_weights: the ipw fit has another reference than this survey, and one fit "
                "takes one survey's variance. Pass the same pn.Survey to both, or calibrate to "
                "pn.Totals or a pn.Population."
            )
        else:
            names = ("frame", "target", "reference", "case_weights", "nulls", "engine")
            self.inputs = self.apart = Inputs(**{name: local[name] for name in names})

    def fit(self, estimator: Estimator, models: Sequence[str]) -> Any:
        """The fit of all steps."""
        if (apart := self.apart) is not None:
            # Both readings of the sample take the same columns, so that they drop the same rows.
            main, own = self.call.inputs, self.call.inputs.own["sample"]
            margins = [*apart.covariates, *apart.own["sample"][len(apart.targets) :]]
            apart.own["sample"] += own + (main.covariates if main.nulls != "indicator" else [])
            own += [variable for variable in margins if variable not in own]
        return self.call.fit(estimator, models)


def _first_step(fit: Fit[Any], local: Mapping[str, Any]) -> tuple[SelectionModel, Inputs]:
    """The selection model of an `ipw` fit, and what it reads."""
    from polars_nonprob.estimators.ipw import Ipw

    estimator, earlier = fit._study.estimator, fit._arguments
    if not isinstance(estimator, Ipw):
        raise OptionError(
            f"base_weights is a {estimator.name} fit, and only an ipw fit can be continued. Give "
            "other weights as a column, which then counts as known."
        )
    if not _same(earlier["frame"], local["frame"]):
        raise OptionError(
            "base_weights is an ipw fit of another frame. Make both fits from the same frame "
            "object, with all the columns that either needs."
        )
    for name in ("case_weights", "nulls", "seed"):
        if not _same(earlier[name], local[name]):
            raise OptionError(
                f"base_weights: the ipw fit has {name}={earlier[name]!r}, and this call "
                f"{name}={local[name]!r}. The steps are fitted together, so give both the same."
            )
    # Calling ipw again makes it refuse the targets and variances that its model does not allow.
    study = fit.update(**{name: local[name] for name in ("target", "variance", "engine")})._study
    assert isinstance(study.estimator, Ipw)
    return study.estimator.selection, study.inputs


def _read_too(inputs: Inputs, first: Inputs) -> None:
    """Have a fit read what the selection model of another fit needs."""
    inputs.add_covariates(first.covariates)
    for side in SIDES:
        inputs.own[side] += first.own[side][len(first.targets) if side == "sample" else 0 :]


def _same_reference(left: Any, right: Any) -> bool:
    if type(left) is not type(right) or isinstance(left, Totals):
        return left is right
    return all(_same(value, getattr(right, name)) for name, value in vars(left).items())


def _same(left: Any, right: Any) -> bool:
    """Whether two arguments are alike, as far as that shows without running a query."""
    if left is right or type(left) is not type(right):
        return left is right
    if isinstance(left, pl.DataFrame):
        return left.equals(right)
    if isinstance(left, pl.Expr):
        return left.meta.eq(right)
    if isinstance(left, list | tuple):
        return len(left) == len(right) and all(map(_same, left, right))
    return isinstance(left, str | int) and left == right
