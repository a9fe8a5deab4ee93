"""The function `mrp`."""

from __future__ import annotations

from typing import Literal, Unpack

import polars as pl

from polars_nonprob.arguments.function import analysis, estimator_function
from polars_nonprob.arguments.outcome import require_linear_for_totals
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Reference, numeric
from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import Column, ColumnList, Frame, Variable
from polars_nonprob.errors import OptionError
from polars_nonprob.methods.mrp import notation
from polars_nonprob.methods.mrp.fit import MrpFit
from polars_nonprob.methods.mrp.trials import expanded
from polars_nonprob.options import checks
from polars_nonprob.options.common import Common, CommonOptions
from polars_nonprob.results.fit.base import FrameT

MrpFamily = Literal["gaussian", "binomial", "poisson", "multinomial", "ordinal"]
Effects = Literal["mode", "mean"]


@estimator_function
def mrp(
    frame: FrameT,
    target: ColumnList,
    *,
    outcome: TermsLike,
    varying: TermsLike | None = None,
    reference: Reference,
    family: MrpFamily = "gaussian",
    trials: Column | None = None,
    exposure: Column | None = None,
    known: Frame | None = None,
    effects: Effects = "mode",
    **common: Unpack[Common],
) -> MrpFit[FrameT]:
    """Fit a regression with varying effects, and average its predictions over the reference.

    Levels with few rows are shrunk towards the rest, so small domains, and those with no sample
    rows, get estimates and intervals. ``draws()`` gives their joint distribution.

    Parameters
    ----------
    frame
        The non-probability sample. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    reference
        What is known about the population: a `Survey`, a `Population` or `Totals`.
    outcome
        The terms, in lme4's notation: ``"x + (1 + x | state) + (1 | age:sex)"``. ``||`` makes a
        term's effects independent, and ``a/b`` nests b within a.
    varying
        Further factors whose levels have normal intercepts, each with an SD of its own. They may
        be crossed, as in ``"region:size"``, and may have levels that only the reference has.
    family
        ``"gaussian"`` is fitted by REML, and the others by Laplace's approximation: ``"binomial"``,
        ``"poisson"``, ``"multinomial"`` for a choice among levels, and ``"ordinal"`` for an Enum or
        a number. With the last two, ``proportion()`` comes from one joint model.
    trials
        For a binomial target that counts successes, the column of their trials. Results are those
        of a row for each trial.
    exposure
        For a Poisson target, the column that its mean is proportional to. Predictions use it if the
        reference has it too, outside its weights. Otherwise they are for an exposure of 1.
    known
        Areas with their known mean of the target, to which each area's predictions are shifted. It
        has the areas' columns, and one named as the target. For levels it has a column for each,
        or the target's column and ``share``.
    effects
        Predictions take a sampled level's effects at their ``"mode"``, as lme4's do, or average
        over their posterior with ``"mean"``, which is better where many levels have few rows.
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
    from polars_nonprob.methods.mrp.estimator import Mrp
    from polars_nonprob.methods.mrp.known import Known
    from polars_nonprob.methods.mrp.model import Multilevel

    inputs, faults = Inputs(frame, target, reference, CommonOptions(**common)), None
    inputs.require_targets("mrp()")
    checks.choice("family", family, MrpFamily)
    checks.choice("effects", effects, Effects)
    require_linear_for_totals(inputs, family)
    if family != "binomial":
        checks.unused("unless family='binomial'", trials=trials)
    if family != "poisson":
        checks.unused("unless family='poisson'", exposure=exposure)
    fixed, terms = notation.read(inputs, outcome, varying)
    if trials is not None:
        inputs, faults = expanded(inputs, trials)
    if any(term.effects.products for term in terms):
        inputs.require_rows("A varying slope", "varying intercepts alone")
    if family == "ordinal":
        _require_order(inputs, fixed.intercept)
    timed = None if exposure is None else _exposure(inputs, exposure)
    groupings, joint = (
        [v for term in terms for v in term.factors],
        family in ("multinomial", "ordinal"),
    )
    results = None if known is None else Known.of(inputs, known, groupings, joint)
    model = Multilevel(fixed, tuple(terms), family, timed, results, effects, trials is not None)
    return MrpFit(analysis(inputs, Mrp(model, faults), ["outcome"]))


def _require_order(inputs: Inputs, intercept: bool) -> None:
    if not intercept:
        raise OptionError(
            "With family='ordinal' the thresholds are an intercept, so outcome= must keep it."
        )
    for target in inputs.targets:
        if target.dtype(inputs.schemas["sample"], "sample") in (pl.String, pl.Categorical):
            raise OptionError(
                f"family='ordinal' needs the order of the levels of {target.name!r}, which text "
                "lacks. Cast it to pl.Enum([...]) from the lowest to the highest, or use "
                "family='multinomial'."
            )


def _exposure(inputs: Inputs, given: Column) -> Variable:
    """Have the fit read it from the sample, and from the reference unless its weights hold it."""
    from polars_nonprob.data.query import source_query

    variable = numeric(
        inputs.resolver.one(given, "exposure", "number"), inputs.resolver, "exposure"
    )
    weight = source_query(inputs, "reference").weight
    counted = weight is not None and set(variable.roots) & set(weight.roots)
    if variable.found_in(inputs.schemas["reference"]) and not counted:
        inputs.add_covariates([variable])
    else:
        inputs.own["sample"].append(variable)
    return variable
