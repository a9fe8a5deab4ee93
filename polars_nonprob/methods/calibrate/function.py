"""The functions `calibrate` and `poststratify`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack

from polars_nonprob.arguments.function import estimator_function
from polars_nonprob.arguments.outcome import Family, require_linear_for_totals
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Reference
from polars_nonprob.data.terms import Terms, TermsLike, factor, interaction, number
from polars_nonprob.data.variables import Column, ColumnList
from polars_nonprob.errors import OptionError
from polars_nonprob.methods.calibrate.steps import Steps
from polars_nonprob.options import checks
from polars_nonprob.options.common import Common, CommonOptions
from polars_nonprob.options.weighting import TrimLike, as_trim
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT

if TYPE_CHECKING:
    from polars_nonprob.models.outcome.model import Glm
    from polars_nonprob.models.weighting.margins import Quantiles


Method: TypeAlias = Literal["raking", "linear", "logit", "empirical_likelihood"]
Unlisted: TypeAlias = Literal["error", "keep"]
Empty: TypeAlias = Literal["error", "skip"]
QuantilesLike: TypeAlias = Mapping[str, Sequence[float] | Mapping[float, float]]


@estimator_function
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
    unlisted: Unlisted = "error",
    empty: Empty = "error",
    **common: Unpack[Common],
) -> Fit[FrameT]:
    """Find the weights nearest to the base weights that reproduce the reference's totals.

    Parameters
    ----------
    frame
        The non-probability sample. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    reference
        What is known about the population: a `Survey`, a `Population` or `Totals`.
    on
        The terms whose totals are met. It may be left out if `quantiles` or `outcome` is given.
    method
        What nearest means. ``"raking"`` is entropy tilting. ``"linear"`` gives the regression
        estimator (GREG), whose weights may be negative. ``"logit"`` stays strictly within
        `bounds`. ``"empirical_likelihood"`` maximises Σ base weight × log(weight).
    bounds
        Limits on each weight over its base weight, one on either side of 1. The margins still hold.
    base_weights
        The weights to start from: a column of the sample, or an `ipw` fit of the same sample, which
        is refitted so that standard errors cover both steps. That fit has the same reference, or
        else `reference` is a `Population` or `Totals`. By default, equal weights that sum to the
        population's size.
    trim
        A cap on the weight of a unit, a pair of quantiles of the weights, or a `Trim`. The other
        weights are scaled up to keep the sum, and none ends beyond a limit. A warning names the
        margins that this breaks.
    quantiles
        Quantiles to meet as well, by column: ``{"age": [0.25, 0.5, 0.75]}`` for those of the
        reference's rows, or ``{"age": {0.5: 41}}`` for known ones.
    outcome, family
        A GLM of each target, as in `mass_impute`, whose predictions are calibrated as well. Each
        target then has weights of its own.
    unlisted
        With ``"keep"``, a level or cell without a total keeps its share of the base weights, and
        the rest of its margin divide what remains. Null then counts as a level.
    empty
        With ``"skip"``, a level or cell without sample rows is left out, and the rest of its margin
        is rescaled. A warning gives the share of the population that is lost.
    variance
        ``"analytic"``, `Sandwich`, `Bootstrap`, `Jackknife`, `BRR`, `MiniBootstrap`, or None for no
        standard errors.
    pop_size
        If given, means divide by it (Horvitz-Thompson), not by the sum of weights (Hájek).
    case_weights
        Frequencies: a row of weight 2 counts exactly as two rows.
    clusters
        Columns that together identify groups of dependent sample rows, such as households.
    nulls
        ``"error"``; ``"drop"`` to leave out rows with a null or NaN in a used column; or
        ``"indicator"`` to give missing covariates model columns of their own.
    target_nulls
        ``"skip"``: a row with a null target leaves that target's base, and changes no weight and no
        other target. An outcome model is fitted on the rows that answered.
    over
        Columns whose groups each get a fit of their own, and which lead every result. A reference
        that has them is split by them, and one that lacks them is shared.
    on_failure
        With `over`, ``"null"`` gives a group that fails nulls and a warning instead of an error.
    seed
        Fixes every random choice, on any number of threads.
    progress
        Whether to show progress bars. By default they appear on long work in a terminal or
        notebook.
    engine
        A ``distributed.Client``, whose workers then read and keep the rows.
    start
        Starting coefficients: another fit's ``coefficients()``, or a dict by column name, under
        ``"selection"`` and ``"outcome"`` if there are two models. Columns left out start at 0.
    tol
        The solver stops once a step changes the linear predictors by less, as a root mean square.
    max_iter
        The most Newton steps for each model.
    """
    from polars_nonprob.methods.calibrate.estimator import BaseWeights, Calibrated
    from polars_nonprob.models.weighting.calibration import Distance
    from polars_nonprob.models.weighting.margins import Margins

    steps: Steps = Steps(frame, target, reference, base_weights, CommonOptions(**common))
    checks.choice("method", method, Method)
    distance, inputs = Distance(method, _bounds(method, bounds)), steps.inputs
    if on is None and quantiles is None and outcome is None:
        raise OptionError("calibrate() needs on=, the terms whose totals the weights must meet.")
    checks.choice("unlisted", unlisted, Unlisted)
    checks.choice("empty", empty, Empty)
    keep, skip = BaseWeights(steps.base) if unlisted == "keep" else None, empty == "skip"
    if on is None:
        checks.unused("without on=", unlisted=keep and unlisted, empty=skip and empty)
    terms = Terms((), intercept=True) if on is None else inputs.terms(on, "on")
    margins = Margins(terms, _quantiles(inputs, quantiles), False, steps.apart, keep, skip)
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
    steps.allow_nulls(terms, keep is not None)
    return Fit(
        steps.analysis(Calibrated(margins, distance, steps.base, as_trim(trim), model), models)
    )


@estimator_function
def poststratify(
    frame: FrameT,
    target: ColumnList | None = None,
    *,
    on: TermsLike,
    reference: Reference,
    base_weights: Column | Fit[Any] | None = None,
    trim: TrimLike = None,
    empty: Empty = "error",
    **common: Unpack[Common],
) -> Fit[FrameT]:
    """Scale the base weights in each cell so that they sum to the cell's population.

    Parameters
    ----------
    frame
        The non-probability sample. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    reference
        What is known about the population: a `Survey`, a `Population` or `Totals`.
    on
        The columns whose cross forms the cells. All count as factors. `Totals` must give the
        cross, under a key such as ``("sex", "region")``.
    base_weights
        The weights to start from: a column of the sample, or an `ipw` fit of the same sample, which
        is refitted so that standard errors cover both steps. That fit has the same reference, or
        else `reference` is a `Population` or `Totals`. By default, equal weights that sum to the
        population's size.
    trim
        A cap on the weight of a unit, a pair of quantiles of the weights, or a `Trim`. The other
        weights are scaled up to keep the sum, and none ends beyond a limit. A warning names the
        margins that this breaks.
    empty
        With ``"skip"``, a cell without sample rows is left out, and the others are rescaled. A
        warning gives the share of the population that is lost.
    variance
        ``"analytic"``, `Sandwich`, `Bootstrap`, `Jackknife`, `BRR`, `MiniBootstrap`, or None for no
        standard errors.
    pop_size
        If given, means divide by it (Horvitz-Thompson), not by the sum of weights (Hájek).
    case_weights
        Frequencies: a row of weight 2 counts exactly as two rows.
    clusters
        Columns that together identify groups of dependent sample rows, such as households.
    nulls
        ``"error"``; ``"drop"`` to leave out rows with a null or NaN in a used column; or
        ``"indicator"`` to give missing covariates model columns of their own.
    target_nulls
        ``"skip"``: a row with a null target leaves that target's base, and changes no weight and no
        other target. An outcome model is fitted on the rows that answered.
    over
        Columns whose groups each get a fit of their own, and which lead every result. A reference
        that has them is split by them, and one that lacks them is shared.
    on_failure
        With `over`, ``"null"`` gives a group that fails nulls and a warning instead of an error.
    seed
        Fixes every random choice, on any number of threads.
    progress
        Whether to show progress bars. By default they appear on long work in a terminal or
        notebook.
    engine
        A ``distributed.Client``, whose workers then read and keep the rows.
    start
        Starting coefficients: another fit's ``coefficients()``, or a dict by column name, under
        ``"selection"`` and ``"outcome"`` if there are two models. Columns left out start at 0.
    tol
        The solver stops once a step changes the linear predictors by less, as a root mean square.
    max_iter
        The most Newton steps for each model.
    """
    from polars_nonprob.methods.calibrate.estimator import Calibrated
    from polars_nonprob.models.weighting.calibration import Distance
    from polars_nonprob.models.weighting.margins import Margins

    steps: Steps = Steps(frame, target, reference, base_weights, CommonOptions(**common))
    variables = steps.inputs.resolve(on, "on").variables
    if not variables or any(variable.basis for variable in variables):
        raise OptionError(
            "on= must name the columns that form the cells, without splines. Cut a number into "
            "classes with pl.col(...).bin_intervals([30, 60], labels=False)."
        )
    items = [v.name if v.plain and v.roots == (v.name,) else v.expr for v in variables]
    cross = steps.inputs.terms(interaction(*map(factor, items)), "on")
    checks.choice("empty", empty, Empty)
    terms = Terms(cross.products, intercept=False)
    margins = Margins(terms, cells=True, apart=steps.apart, skip=empty == "skip")
    estimator = Calibrated(margins, Distance("linear"), steps.base, as_trim(trim))
    return Fit(steps.analysis(estimator, steps.models))


def _glm(inputs: Inputs, outcome: TermsLike, family: Family) -> Glm:
    from polars_nonprob.models.outcome.model import Glm

    inputs.require_targets("outcome=")
    checks.choice("family", family, Family)
    require_linear_for_totals(inputs, family)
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
    from polars_nonprob.models.weighting.margins import Quantiles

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
