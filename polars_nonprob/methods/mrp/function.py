"""The function `mrp`."""

from __future__ import annotations

from typing import Literal, Unpack

from polars_nonprob.arguments.function import analysis, estimator_function
from polars_nonprob.arguments.outcome import require_linear_for_totals
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Reference
from polars_nonprob.data.terms import Terms, TermsLike, factor, interaction
from polars_nonprob.data.variables import Column, ColumnList, Variable
from polars_nonprob.errors import OptionError
from polars_nonprob.methods.mrp.fit import MrpFit
from polars_nonprob.options import checks
from polars_nonprob.options.common import Common, CommonOptions
from polars_nonprob.results.fit.base import FrameT

MrpFamily = Literal["gaussian", "binomial"]


@estimator_function
def mrp(
    frame: FrameT,
    target: ColumnList,
    *,
    outcome: TermsLike,
    varying: TermsLike,
    reference: Reference,
    family: MrpFamily = "gaussian",
    **common: Unpack[Common],
) -> MrpFit[FrameT]:
    """Fit a regression with varying intercepts, and average its predictions over the reference.

    Levels with few rows are shrunk towards the rest, so small domains, and those with no sample
    rows, get estimates and intervals. ``coefficients()`` has the intercepts and their SDs.

    Parameters
    ----------
    frame
        The non-probability sample. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    reference
        What is known about the population: a `Survey`, a `Population` or `Totals`.
    outcome
        The terms with fixed effects, or ``"1"`` for none but the intercept.
    varying
        The factors whose levels have normal intercepts, each with an SD of its own. They may be
        crossed, as in ``"region:size"``, and may have levels that only the reference has.
    family
        ``"gaussian"``, fitted by REML, or ``"binomial"``, with the logit link and Laplace's
        approximation.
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
    from polars_nonprob.methods.mrp.model import Multilevel

    inputs = Inputs(frame, target, reference, CommonOptions(**common))
    inputs.require_targets("mrp()")
    checks.choice("family", family, MrpFamily)
    require_linear_for_totals(inputs, family)
    model = Multilevel(inputs.terms(outcome, "outcome"), _varying(inputs, varying), family)
    return MrpFit(analysis(inputs, Mrp(model), ["outcome"]))


def _varying(inputs: Inputs, given: TermsLike) -> Terms:
    """The varying terms, with every variable as a factor."""
    terms = inputs.resolve(given, "varying")
    if not terms.products:
        raise OptionError("varying has no terms. Name at least one factor, or use mass_impute.")
    for variable in terms.variables:
        if variable.role == "number":
            raise OptionError(
                f"varying: {variable.name!r} is given as a number, but only the levels of factors "
                "have varying intercepts. Move it to outcome=."
            )
    crossed = [interaction(*(factor(_item(v)) for v in product)) for product in terms.products]
    return inputs.terms(crossed, "varying")


def _item(variable: Variable) -> Column:
    plain = variable.plain and variable.roots == (variable.name,)
    return variable.name if plain else variable.expr.alias(variable.name)
