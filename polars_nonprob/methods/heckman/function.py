"""The function `heckman`."""

from __future__ import annotations

from typing import Literal, Unpack

from polars_nonprob.arguments.function import analysis, estimator_function
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Reference
from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import ColumnList
from polars_nonprob.methods.heckman.fit import HeckmanFit
from polars_nonprob.options import checks
from polars_nonprob.options.common import Common, CommonOptions
from polars_nonprob.options.variance import Resampling
from polars_nonprob.results.fit.base import FrameT

HeckmanFamily = Literal["gaussian", "binomial"]


@estimator_function
def heckman(
    frame: FrameT,
    target: ColumnList,
    *,
    selection: TermsLike,
    outcome: TermsLike,
    reference: Reference,
    family: HeckmanFamily = "gaussian",
    **common: Unpack[Common],
) -> HeckmanFit[FrameT]:
    """Impute from a model whose normal errors are correlated with those of selection.

    This corrects for selection that depends on the target itself. ``correlation()`` gives the
    correlation. The reference must be a `Survey` or a `Population` that includes the sample's
    units.

    Parameters
    ----------
    frame
        The non-probability sample. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    reference
        What is known about the population: a `Survey`, a `Population` or `Totals`.
    selection
        The terms of a probit for who is in the sample. At least one should affect that but not
        the target, and be left out of `outcome`.
    outcome
        The terms that predict the targets.
    family
        ``"gaussian"``, or ``"binomial"`` for targets of 0 and 1, with the probit link.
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
    from polars_nonprob.methods.heckman.estimator import Heckman

    inputs = Inputs(frame, target, reference, CommonOptions(**common))
    inputs.require_targets("heckman()")
    inputs.require_rows("heckman()")
    checks.choice("family", family, HeckmanFamily)
    terms = inputs.terms(selection, "selection"), inputs.terms(outcome, "outcome")
    variance = inputs.options.variance
    estimator = Heckman(*terms, family, fpc=isinstance(variance, Resampling) and variance.fpc)
    return HeckmanFit(analysis(inputs, estimator, ["selection", "outcome"]))
