"""The function `two_arm`."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, TypeAlias, Unpack

import polars as pl

from polars_nonprob.arguments.function import analysis, estimator_function
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Reference, Survey
from polars_nonprob.data.terms import Terms, TermsLike, factor
from polars_nonprob.data.variables import ColumnList
from polars_nonprob.errors import OptionError, listing
from polars_nonprob.methods.two_arm.fit import TwoArmFit
from polars_nonprob.options import checks
from polars_nonprob.options.common import Common, CommonOptions
from polars_nonprob.options.variance import Resampling, VarianceMethod
from polars_nonprob.results.fit.base import FrameT

Likelihood: TypeAlias = Literal["exact", "clw", "wvl"]
SurveyModel: TypeAlias = Literal["auto", "normal", "logistic"]
VarianceRule: TypeAlias = Literal["sandwich", "imputation"]
_IMPUTATIONS = 100


@estimator_function
def two_arm(
    frame: FrameT,
    target: ColumnList | None = None,
    *,
    selection: TermsLike,
    reference: Reference,
    likelihood: Likelihood = "exact",
    survey_model: SurveyModel = "auto",
    varying: ColumnList | None = None,
    smooth: bool = True,
    threshold: float | None = None,
    adjust: bool = True,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 400,
    target_accept: float = 0.9,
    imputations: int | None = None,
    variance_rule: VarianceRule = "sandwich",
    **common: Unpack[Common],
) -> TwoArmFit[FrameT]:
    """Weight the sample by propensities from a Bayesian model of both sources' inclusion.

    The model is that of Savitsky and others, sampled by NUTS from the extra ``bayes``. A row's
    weight is the inverse of its posterior mean propensity. `Totals`, replicate variances, and the
    solver's `start`, `tol` and `max_iter` do not apply.

    Parameters
    ----------
    frame
        The non-probability sample. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    reference
        What is known about the population: a `Survey`, a `Population` or `Totals`.
    selection
        The terms that explain who is in the sample. For the exact likelihood they should also
        explain the survey's weights.
    likelihood
        ``"exact"`` is that of the source of each stacked row, with a model of the survey's
        inclusion probabilities. ``"clw"`` and ``"wvl"`` are the pseudo-likelihoods of Chen, Li and
        Wu and of Wang, Valliant and Li, which take the survey's weights as given.
    survey_model
        How the exact likelihood learns from the survey's weights d. ``"normal"`` takes the logit
        of 1/d as normal. ``"logistic"`` models only the mean of d, and leaves the propensities
        consistent if it is wrong. ``"auto"`` takes the first unless its weights miss the survey's
        totals.
    varying
        Columns whose levels get random intercepts. A level may be absent from one source.
    smooth
        Give a penalised spline to each numeric main effect with 20 or more distinct values.
        Terms made by `spline` have one in any case.
    threshold
        A share such as 0.05. Sample rows get the weight 0 if their chance of being in the survey
        is below this quantile of the survey's own rows. Estimates then neglect such units.
    adjust
        Widen a pseudo-likelihood's posterior by the survey's design variance.
    draws, chains, warmup
        Each of the chains keeps `draws` draws, after `warmup` more that tune it.
    target_accept
        The acceptance rate that sets the step size. Raise it against divergences.
    imputations
        The number of draws behind each variance: of the priors' scales for the sandwich, and of the
        weights for multiple imputation. By default 100, or all if there are fewer.
    variance_rule
        ``"sandwich"`` follows each row's influence through the posterior. ``"imputation"`` is the
        paper's rule of multiple imputation, which is too wide where the terms predict the target.
    variance
        ``"analytic"``, `Bootstrap`, `Jackknife`, `BRR`, `MiniBootstrap`, or None for no
        standard errors.
    pop_size
        If given, means divide by it (Horvitz-Thompson), not by the sum of weights (Hájek).
    case_weights
        Frequencies: a row of weight 2 counts exactly as two rows.
    clusters
        Columns that together identify groups of dependent sample rows, such as households. They
        count in the variance of estimates, but not in the posterior of the propensities.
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
    from polars_nonprob.methods.two_arm.estimator import Hierarchical
    from polars_nonprob.methods.two_arm.posterior import Model
    from polars_nonprob.methods.two_arm.sampler import Sampling

    inputs = Inputs(frame, target, reference, CommonOptions(**common))
    inputs.require_rows("two_arm()", "ipw(method='calibrated')")
    checks.choice("likelihood", likelihood, Likelihood)
    checks.choice("survey_model", survey_model, SurveyModel)
    checks.choice("variance_rule", variance_rule, VarianceRule)
    checks.flag("smooth", smooth)
    checks.flag("adjust", adjust)
    checks.whole("draws", draws, 10)
    checks.whole("chains", chains, 1)
    checks.whole("warmup", warmup, 20)
    checks.between("target_accept", target_accept, 0, 1)
    options = inputs.options
    checks.unused(
        "to two_arm, which samples and has no solver",
        start=options.start,
        tol=options.tol != CommonOptions.tol and options.tol,
        max_iter=options.max_iter != CommonOptions.max_iter and options.max_iter,
    )
    if variance_rule == "imputation":
        reason = "with variance_rule='imputation', whose draws take the rows as independent"
        checks.unused(reason, clusters=options.clusters)
    count = _imputations(imputations, draws * chains, options.variance)
    rule = None if options.variance is None else variance_rule
    if rule is None:
        other = variance_rule != "sandwich" and variance_rule
        checks.unused("with variance=None", imputations=imputations, variance_rule=other)
    terms = inputs.terms(selection, "selection")
    if not terms.intercept:
        raise OptionError("selection needs its intercept, which two_arm shrinks to. Remove '- 1'.")
    survey, weight = isinstance(reference, Survey), None
    if isinstance(reference, Survey) and likelihood == "exact":
        weight = inputs.column(reference.weights, "reference", "weights")
    if not adjust and (weight is not None or not survey):
        raise OptionError(
            "adjust=False applies only to likelihood='clw' or 'wvl' with a Survey. Leave it out."
        )
    if weight is None:
        given = {"threshold": threshold, "survey_model": survey_model != "auto" and survey_model}
        checks.unused("unless likelihood='exact' and the reference is a Survey", **given)
    if threshold is not None:
        checks.between("threshold", threshold, 0, 1)
        checks.unused(
            "with threshold=, which leaves part of the population out", pop_size=options.pop_size
        )
    groups = _varying(inputs, varying, terms)
    model = Model(
        terms, groups, smooth, likelihood, survey_model, adjust and survey, threshold, weight
    )
    sampling = Sampling(
        int(draws), int(chains), int(warmup), float(target_accept), options.progress
    )
    return TwoArmFit(analysis(inputs, Hierarchical(model, sampling, count, rule)))


def _imputations(given: int | None, available: int, variance: VarianceMethod) -> int:
    if isinstance(variance, Resampling):
        raise OptionError(
            f"variance=pn.{type(variance).__name__} does not apply to two_arm, whose variance "
            "comes from its draws. Use 'analytic' or None. For replicates, use ipw."
        )
    if given is None:
        return min(_IMPUTATIONS, available)
    checks.whole("imputations", given, 2)
    if given > available:
        raise OptionError(f"imputations={given} is more than the {available} draws. Lower it.")
    return int(given)


def _varying(inputs: Inputs, varying: ColumnList | None, fixed: Terms) -> Terms | None:
    if varying is None:
        return None
    items = [varying] if isinstance(varying, str | pl.Expr) else varying
    if not isinstance(items, list | tuple) or not items:
        raise OptionError(f"varying={varying!r} must be a column, or a list of at least one.")
    terms = inputs.terms([factor(item) for item in items], "varying")
    main = {product[0].source for product in fixed.products if len(product) == 1}
    if both := [variable.name for variable in terms.variables if variable.source in main]:
        raise OptionError(f"{listing(both)} is in both selection and varying. Keep it in one.")
    return replace(terms, intercept=False)
