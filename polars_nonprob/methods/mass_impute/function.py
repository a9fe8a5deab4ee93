"""The function `mass_impute`."""

from __future__ import annotations

from typing import Unpack

from polars_nonprob.arguments.function import analysis, estimator_function
from polars_nonprob.arguments.outcome import Family, Model, OutcomeOptions, outcome_model
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Population, Reference
from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import ColumnList
from polars_nonprob.options import checks
from polars_nonprob.options.common import Common, CommonOptions
from polars_nonprob.options.penalty import PenaltyLike
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT


@estimator_function
def mass_impute(
    frame: FrameT,
    target: ColumnList,
    *,
    outcome: TermsLike,
    reference: Reference,
    family: Family = "gaussian",
    model: Model = None,
    penalty: PenaltyLike = None,
    keep_observed: bool = False,
    **common: Unpack[Common],
) -> Fit[FrameT]:
    """Model each target on the sample, and average its predictions over the reference.

    Parameters
    ----------
    frame
        The non-probability sample. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    reference
        What is known about the population: a `Survey`, a `Population` or `Totals`.
    outcome
        The terms that predict the targets.
    family
        The family of the GLM, which has its canonical link.
    model
        None for a GLM; `NN`, `PMM` or `Loess`; or a scikit-learn estimator or `Learner`.
    penalty
        ``"scad"``, ``"lasso"``, ``"mcp"`` or a `Penalty`, to choose the columns and refit on them.
    keep_observed
        With a `Population` that contains the sample: count the sample's units with their
        observed values, and predict only the others.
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
    from polars_nonprob.methods.mass_impute.estimator import MassImputation

    inputs = Inputs(frame, target, reference, CommonOptions(**common))
    checks.flag("keep_observed", keep_observed)
    if not isinstance(reference, Population):
        checks.unused("unless the reference is a Population", keep_observed=keep_observed)
    options = OutcomeOptions(family, model, penalty, alone=True, on_sample=keep_observed)
    mean = outcome_model(inputs, inputs.terms(outcome, "outcome"), options)
    return Fit(analysis(inputs, MassImputation(mean, keep_observed), options.started))
