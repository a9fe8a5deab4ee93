"""From the argument `base_weights` to the first step of a calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_nonprob.arguments.function import analysis
from polars_nonprob.arguments.selection import require_whole_reference
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Reference, Survey, Totals, numeric
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import SIDES, Column, ColumnList, Frame, Variable, is_text
from polars_nonprob.errors import OptionError
from polars_nonprob.methods.ipw import ipw
from polars_nonprob.options.common import CommonOptions
from polars_nonprob.results.fit import Fit

if TYPE_CHECKING:
    from polars_nonprob.inference.estimator import Estimator
    from polars_nonprob.models.selection.model import SelectionModel
    from polars_nonprob.results.analysis import Analysis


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

    def __init__(
        self,
        frame: Frame,
        target: ColumnList | None,
        reference: Reference,
        base_weights: Column | Fit[Any] | None,
        options: CommonOptions,
    ) -> None:
        self.apart: Inputs | None = None
        self.base: Variable | SelectionModel | None = None
        self._first: list[Variable] = []
        if not isinstance(base_weights, Fit):
            self._main = self.inputs = Inputs(frame, target, reference, options)
            self.models = list[str]()
            if base_weights is not None:
                found = self.inputs.column(base_weights, "sample", "base_weights")
                self.base = numeric(found, self.inputs.resolver, "base_weights")
            return
        self.base, first = _first_step(base_weights, frame, target, options)
        self.models = list(first.started)
        self._first = [*first.inputs.covariates, *first.inputs.own["sample"]]
        self._main = self.inputs = Inputs(frame, target, first.inputs.reference, options)
        _read_too(self.inputs, first.inputs)
        if _same_reference(first.inputs.reference, reference):
            require_whole_reference(self.base, "calibration to that reference")
        elif isinstance(reference, Survey):
            raise OptionError(
                "base_weights: the ipw fit has another reference than this survey, and one fit "
                "takes one survey's variance. Pass the same pn.Survey to both, or calibrate to "
                "pn.Totals or a pn.Population."
            )
        else:
            read = replace(options, variance=None, pop_size=None, progress=False)
            self.inputs = self.apart = Inputs(frame, target, reference, read)

    def allow_nulls(self, terms: Terms, keep: bool) -> None:
        """With `keep`, make null a level of the factors that no other model uses."""
        inputs, schema = self.inputs, self.inputs.schemas["sample"]
        others = [t for argument, t in inputs.resolved.items() if argument != "on"]
        taken = {v.source for v in [*self._first, *(v for t in others for v in t.variables)]}
        own = [v for v in terms.variables if v.role != "number" and v.source not in taken]
        if keep and inputs.options.nulls == "error":
            inputs.null_levels = self._main.null_levels = set(own)
        elif not keep:
            inputs.keepable = self._main.keepable = [
                v for v in own if v.role == "factor" or _has_levels(v.dtype(schema, "sample"))
            ]

    def analysis(self, estimator: Estimator, started: Sequence[str]) -> Analysis:
        """The analysis of all steps."""
        main = self._main
        if (apart := self.apart) is not None:
            # Both readings of the sample take the same columns, so that they drop the same rows.
            own, flagged = main.own["sample"], main.options.nulls == "indicator"
            margins = [*apart.covariates, *apart.own["sample"][len(apart.targets) :]]
            apart.own["sample"] += own + ([] if flagged else main.covariates)
            own += [variable for variable in margins if variable not in own]
        return analysis(main, estimator, started)


def _has_levels(dtype: pl.DataType) -> bool:
    return is_text(dtype) or dtype == pl.Boolean


def _first_step(
    fit: Fit[Any], frame: Frame, target: ColumnList | None, options: CommonOptions
) -> tuple[SelectionModel, Analysis]:
    """The selection model of an `ipw` fit, and its analysis for these targets."""
    from polars_nonprob.models.protocols import offered
    from polars_nonprob.models.selection.model import SelectionModel

    if fit._function is not ipw:
        raise OptionError(
            f"base_weights is a {fit._analysis.estimator.name} fit, and only an ipw fit can be "
            "continued. Give other weights as a column, which then counts as known."
        )
    if not _same(fit._arguments["frame"], frame):
        raise OptionError(
            "base_weights is an ipw fit of another frame. Make both fits from the same frame "
            "object, with all the columns that either needs."
        )
    for name in ("case_weights", "clusters", "nulls", "seed"):
        earlier, now = getattr(fit._analysis.options, name), getattr(options, name)
        if not _same(earlier, now):
            raise OptionError(
                f"base_weights: the ipw fit has {name}={earlier!r}, and this call {name}={now!r}. "
                "The steps are fitted together, so give both the same."
            )
    # Calling ipw again makes it refuse the targets and variances that its model does not allow.
    first = fit.update(target=target, variance=options.variance, engine=options.engine)._analysis
    model = offered(first.estimator, SelectionModel)
    assert model is not None
    return model, first


def _read_too(inputs: Inputs, first: Inputs) -> None:
    """Have a fit read what the selection model of another fit needs."""
    inputs.add_covariates(first.covariates)
    for side in SIDES:
        inputs.own[side] += first.own[side][len(first.targets) if side == "sample" else 0 :]


def _same_reference(left: Any, right: Any) -> bool:
    if type(left) is not type(right) or isinstance(left, Totals):
        return left is right
    return all(_same(getattr(left, f.name), getattr(right, f.name)) for f in fields(left))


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
