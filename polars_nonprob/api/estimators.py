"""Inverse probability weighting, mass imputation and their doubly robust combination."""

from __future__ import annotations

from typing import Any

from polars_nonprob.api.common import Call, Start, documenting, estimator_function
from polars_nonprob.api.learning import LEARNER, PENALTY, chance_model, joined, penalty_of
from polars_nonprob.api.outcome import (
    OUTCOME_OPTIONS,
    Family,
    Model,
    has_coefficients,
    outcome_model,
)
from polars_nonprob.api.selection import OPTIONS, Link, Method, Trim, trimmed
from polars_nonprob.data.inputs import Nulls
from polars_nonprob.data.references import Population, Reference
from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import Column, ColumnList
from polars_nonprob.options import checks
from polars_nonprob.options.outcome_models import NN, PMM
from polars_nonprob.options.penalty import Penalties, PenaltyLike
from polars_nonprob.options.variance import VarianceMethod
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit_base import FrameT


@estimator_function
@documenting(selection=OPTIONS, penalty=PENALTY, learner=LEARNER)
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
    trim: Trim = None,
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
    """Weight each sample row by the inverse of its estimated chance π of being in the sample.

    Parameters
    ----------
    {first}
    selection
        The terms that explain who is in the sample.
    {selection}
    {penalty}
    {learner}
    {last}
    """
    call = Call(ipw, locals())
    from polars_nonprob.estimators.ipw import Ipw

    terms = call.inputs.terms(selection, "selection")
    return call.fit(
        Ipw(trimmed(chance_model(call, terms), trim)), ["selection"] * (learner is None)
    )


@estimator_function
@documenting(outcome=OUTCOME_OPTIONS, penalty=PENALTY)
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
    """Model each target on the sample, and average its predictions over the reference.

    Parameters
    ----------
    {first}
    {outcome}
    {penalty}
    keep_observed
        With a `Population` that contains the sample: count the sample's units with their
        observed values, and predict only the others.
    {last}
    """
    call = Call(mass_impute, locals())
    from polars_nonprob.estimators.mass_imputation import MassImputation

    checks.flag("keep_observed", keep_observed)
    if not isinstance(reference, Population):
        checks.unused("unless the reference is a Population", keep_observed=keep_observed)
    if isinstance(model, NN | PMM):
        checks.unused(
            "to matching, where a unit is its own nearest donor", keep_observed=keep_observed
        )
    mean = outcome_model(call, call.inputs.terms(outcome, "outcome"), on_sample=keep_observed)
    return call.fit(MassImputation(mean, keep_observed), ["outcome"] * has_coefficients(model))


@estimator_function
@documenting(selection=OPTIONS, outcome=OUTCOME_OPTIONS, penalty=PENALTY, learner=LEARNER)
def doubly_robust(
    frame: FrameT,
    target: ColumnList,
    *,
    selection: TermsLike,
    outcome: TermsLike,
    reference: Reference,
    method: Method | None = None,
    link: Link = "logit",
    penalty: Penalties = None,
    learner: Any = None,
    trim: Trim = None,
    family: Family = "gaussian",
    model: Model = None,
    combine: bool = False,
    minimize_bias: bool = False,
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
    """Mass imputation plus the inverse-probability-weighted mean of its residuals.

    The estimate is consistent if either model is right.

    Parameters
    ----------
    {first}
    selection
        The terms that explain who is in the sample.
    {selection}
    {outcome}
    {penalty}
        A dict gives the ``"selection"`` and the ``"outcome"`` model each its own.
    {learner}
    combine
        Give both models the union of their terms, and with a penalty of the columns they keep.
    minimize_bias
        Solve both models together, on the union of their terms, so that the estimate is flat in
        all their coefficients. Each target then has a selection model of its own.
    {last}
    """
    call = Call(doubly_robust, locals())
    from polars_nonprob.estimators.doubly_robust import DoublyRobust, MinimumBias
    from polars_nonprob.models.outcome import Glm
    from polars_nonprob.models.selection import Propensity

    checks.flag("combine", combine)
    checks.flag("minimize_bias", minimize_bias)
    inputs = call.inputs
    first, second = inputs.terms(selection, "selection"), inputs.terms(outcome, "outcome")
    if combine or minimize_bias:
        first = second = first.union(second)
    if minimize_bias:
        checks.unused(
            "with minimize_bias=True, which has its own equations",
            method=method,
            trim=trim,
            model=model,
            learner=learner,
        )
    chance, mean = chance_model(call, first), outcome_model(call, second, on_sample=True)
    if (combine or minimize_bias) and (
        penalty_of(call, "selection") or penalty_of(call, "outcome")
    ):
        chance, mean = joined(chance, mean)
    estimator = DoublyRobust(trimmed(chance, trim), mean)
    if minimize_bias:
        assert isinstance(chance, Propensity) and isinstance(mean, Glm)
        estimator = MinimumBias(chance, mean)
    return call.fit(
        estimator, ["selection"] * (learner is None) + ["outcome"] * has_coefficients(model)
    )
