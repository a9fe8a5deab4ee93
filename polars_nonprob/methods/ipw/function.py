"""The function `ipw`."""

from __future__ import annotations

from typing import Any, Unpack

from polars_nonprob.arguments.function import analysis, estimator_function
from polars_nonprob.arguments.selection import (
    Link,
    Method,
    SelectionOptions,
    selection_model,
    trimmed,
)
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Reference
from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import ColumnList
from polars_nonprob.options.common import Common, CommonOptions
from polars_nonprob.options.penalty import PenaltyLike
from polars_nonprob.options.weighting import TrimLike
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT


@estimator_function
def ipw(
    frame: FrameT,
    target: ColumnList | None = None,
    *,
    selection: TermsLike,
    reference: Reference,
    method: Method | None = None,
    link: Link = "logit",
    penalty: PenaltyLike = None,
    learner: Any = None,
    trim: TrimLike = None,
    **common: Unpack[Common],
) -> Fit[FrameT]:
    """Weight each sample row by the inverse of its estimated chance π of being in the sample.

    Parameters
    ----------
    frame
        The non-probability sample. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    reference
        What is known about the population: a `Survey`, a `Population` or `Totals`.
    selection
        The terms that explain who is in the sample.
    method
        How π is fitted. ``"mle"``, the default, maximises the pseudo-likelihood. ``"calibrated"``,
        the default with `Totals`, makes the weighted totals of the terms equal the reference's.
        ``"gee"`` makes the sample's totals equal those that π predicts. ``"wvl"`` maximises the
        pseudo-likelihood of the sample stacked on the population, and ``"two_arm"`` the exact
        likelihood of the sample stacked on the survey. ``"membership"`` regresses the reference's
        column ``in_sample``, which says who is also in the sample. ``"classes"`` and ``"kernel"``
        share out the reference's weights among sample units of like propensity. `TwoArm`,
        `Membership`, `Classes` and `Kernel` hold the settings of these four.
    link
        The link of π.
    trim
        A cap on the weight of a unit, a pair of quantiles of the weights, or a `Trim`. The other
        weights are scaled up to keep the sum, and none ends beyond a limit. A warning names the
        margins that this breaks.
    penalty
        ``"scad"``, ``"lasso"``, ``"mcp"`` or a `Penalty`, to choose the columns and refit on them.
    learner
        A scikit-learn classifier or a `Learner`, to estimate π by cross-fitting instead.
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
    from polars_nonprob.methods.ipw.estimator import Ipw

    inputs = Inputs(frame, target, reference, CommonOptions(**common))
    options = SelectionOptions(method, link, penalty, learner, alone=True)
    model = selection_model(inputs, inputs.terms(selection, "selection"), options)
    return Fit(analysis(inputs, Ipw(trimmed(model, trim)), options.started))
