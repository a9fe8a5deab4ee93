"""Calibration and post-stratification."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from polars_nonprob.api.chaining import Steps
from polars_nonprob.api.common import Start, documenting, estimator_function
from polars_nonprob.api.outcome import Family
from polars_nonprob.api.selection import TRIM
from polars_nonprob.data.inputs import Inputs, Nulls
from polars_nonprob.data.references import Reference
from polars_nonprob.data.terms import Terms, TermsLike, factor, interaction, number
from polars_nonprob.data.variables import Column, ColumnList
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks
from polars_nonprob.options.variance import VarianceMethod
from polars_nonprob.options.weighting import (
    TrimLike,
    as_trim,
)
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit_base import FrameT

if TYPE_CHECKING:
    from polars_nonprob.models.margins import Quantiles
    from polars_nonprob.models.outcome import Glm


Method: TypeAlias = Literal["raking", "linear", "logit", "empirical_likelihood"]
QuantilesLike: TypeAlias = Mapping[str, Sequence[float] | Mapping[float, float]]

_BASE = """\
base_weights
    The weights to start from: a column of the sample, or an `ipw` fit of the same sample, which is
    refitted so that standard errors cover both steps. That fit has the same reference, or else
    `reference` is a `Population` or `Totals`. By default, equal weights that sum to the
    population's size."""


@estimator_function
@documenting(base=_BASE, trim=TRIM)
def calibrate(
    frame: FrameT,
    target: ColumnList | None = None,
    *,
    on: TermsLike | None = None,
    reference: Reference,
    method: Method = "raking",
    bounds: tuple[float, float] | None = None,
    base_weights: Column | Fit[Any] | None = None,
    trim: TrimLike = None,
    quantiles: QuantilesLike | None = None,
    outcome: TermsLike | None = None,
    family: Family = "gaussian",
    variance: VarianceMethod = "analytic",
    pop_size: float | None = None,
    case_weights: Column | None = None,
    nulls: Nulls = "error",
    seed: int = 0,
    progress: bool | None = None,
    engine: Any = None,
    start: Start = None,
    tol: float = 1e-8,
    max_iter: int = 100,
) -> Fit[FrameT]:
    """Find the weights nearest to the base weights that reproduce the reference's totals.

    Parameters
    ----------
    {first}
    on
        The terms whose totals are met. It may be left out if `quantiles` or `outcome` is given.
    method
        What nearest means. ``"raking"`` is entropy tilting. ``"linear"`` gives the regression
        estimator (GREG), whose weights may be negative. ``"logit"`` stays strictly within
        `bounds`. ``"empirical_likelihood"`` maximises Σ base weight × log(weight).
    bounds
        Limits on each weight over its base weight, one on either side of 1. The margins still hold.
    {base}
    {trim}
    quantiles
        Quantiles to meet as well, by column: ``{"age": [0.25, 0.5, 0.75]}`` for those of the
        reference's rows, or ``{"age": {0.5: 41}}`` for known ones.
    outcome, family
        A GLM of each target, as in `mass_impute`, whose predictions are calibrated as well. Each
        target then has weights of its own.
    {last}
    """
    steps: Steps = Steps(calibrate, locals())
    from polars_nonprob.estimators.calibration import Calibrated
    from polars_nonprob.models.calibration import Distance
    from polars_nonprob.models.margins import Margins

    checks.choice("method", method, Method)
    distance, inputs = Distance(method, _bounds(method, bounds)), steps.inputs
    if on is None and quantiles is None and outcome is None:
        raise OptionError("calibrate() needs on=, the terms whose totals the weights must meet.")
    terms = Terms((), intercept=True) if on is None else inputs.terms(on, "on")
    margins = Margins(terms, _quantiles(inputs, quantiles), apart=steps.apart)
    model, models = None, [*steps.models, "calibration"]
    if outcome is None:
        checks.unused("without outcome=", family=family != "gaussian" and family)
    elif steps.apart is not None or not terms.intercept:
        raise OptionError(
            "outcome= needs an intercept in on=, and an ipw fit in base_weights= must have this "
            "call's reference."
        )
    else:
        model = _glm(inputs, outcome, family)
        models.append("outcome")
    return steps.fit(Calibrated(margins, distance, steps.base, as_trim(trim), model), models)


@estimator_function
@documenting(base=_BASE, trim=TRIM)
def poststratify(
    frame: FrameT,
    target: ColumnList | None = None,
    *,
    on: TermsLike,
    reference: Reference,
    base_weights: Column | Fit[Any] | None = None,
    trim: TrimLike = None,
    variance: VarianceMethod = "analytic",
    pop_size: float | None = None,
    case_weights: Column | None = None,
    nulls: Nulls = "error",
    seed: int = 0,
    progress: bool | None = None,
    engine: Any = None,
    start: Start = None,
    tol: float = 1e-8,
    max_iter: int = 100,
) -> Fit[FrameT]:
    """Scale the base weights in each cell so that they sum to the cell's population.

    Parameters
    ----------
    {first}
    on
        The columns whose cross forms the cells. All count as factors. `Totals` must give the
        cross, under a name such as ``"sex:region"``.
    {base}
    {trim}
    {last}
    """
    steps: Steps = Steps(poststratify, locals())
    from polars_nonprob.estimators.calibration import Calibrated
    from polars_nonprob.models.calibration import Distance
    from polars_nonprob.models.margins import Margins

    variables = steps.inputs.resolve(on, "on").variables
    if not variables or any(variable.basis for variable in variables):
        raise OptionError(
            "on= must name the columns that form the cells, without splines. Cut a number into "
            "classes with pl.col(...).bin_intervals(...)."
        )
    items = [v.name if v.plain and v.roots == (v.name,) else v.expr for v in variables]
    cross = steps.inputs.terms(interaction(*map(factor, items)), "on")
    margins = Margins(Terms(cross.products, intercept=False), cells=True, apart=steps.apart)
    estimator = Calibrated(margins, Distance("linear"), steps.base, as_trim(trim))
    return steps.fit(estimator, steps.models)


def _glm(inputs: Inputs, outcome: TermsLike, family: Family) -> Glm:
    from polars_nonprob.models.outcome import Glm

    inputs.require_targets("outcome=")
    checks.choice("family", family, Family)
    if family != "gaussian":
        inputs.require_rows(f"family={family!r}, a non-linear outcome model,", "family='gaussian'")
    return Glm(inputs.terms(outcome, "outcome"), family)


def _bounds(method: str, bounds: Any) -> tuple[float, float] | None:
    if method == "empirical_likelihood":
        checks.unused("to method='empirical_likelihood'", bounds=bounds)
    if bounds is None:
        if method == "logit":
            raise OptionError(
                "method='logit' needs bounds= on each weight over its base weight, such as "
                "bounds=(0.2, 4)."
            )
        return None
    pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    open_ends = () if method == "logit" else (-math.inf, math.inf)
    if not (pair and all(checks.is_number(b) or b in open_ends for b in bounds)) or not (
        bounds[0] < 1 < bounds[1]
    ):
        raise OptionError(
            f"bounds={bounds!r} must be two {'' if open_ends else 'finite '}numbers, one below 1 "
            "and one above. They limit each weight over its base weight. For limits on the "
            "weights themselves, use trim=."
        )
    if bounds[0] < 0 and method != "linear":
        raise OptionError(f"bounds={bounds!r} may be negative only with method='linear'.")
    return float(bounds[0]), float(bounds[1])


def _quantiles(inputs: Inputs, given: QuantilesLike | None) -> tuple[Quantiles, ...]:
    from polars_nonprob.models.margins import Quantiles

    if given is None:
        return ()
    forms = (
        "{'age': [0.25, 0.5]} for the reference's quantiles, or {'age': {0.5: 41}} for known ones"
    )
    if not isinstance(given, Mapping) or not given:
        raise OptionError(f"quantiles={given!r} must be a dict by column: {forms}.")
    found = []
    for name, entry in given.items():
        if not isinstance(entry, Mapping | list | tuple) or not entry:
            raise OptionError(f"quantiles: {name!r} has {entry!r}. Write {forms}.")
        for share in entry:
            checks.between("quantiles", share, 0, 1)
        shares, values = sorted(set(entry)), None
        read: Callable[[TermsLike, str], Terms] = inputs.terms
        if isinstance(entry, Mapping):
            values, read = _increasing(name, [entry[s] for s in shares]), inputs.sample_terms
        else:
            inputs.require_rows("quantiles= without their values", f"{{{name!r}: {{0.5: ...}}}}")
        for variable in read(number(name), "quantiles").variables:
            found.append(Quantiles(variable, tuple(map(float, shares)), values))
    return tuple(found)


def _increasing(name: str, values: list[float]) -> tuple[float, ...]:
    if not all(map(checks.is_number, values)) or values != sorted(set(values)):
        raise OptionError(
            f"quantiles: the values of {name!r}, {values!r}, must be finite numbers that increase "
            "with their shares."
        )
    return tuple(map(float, values))
