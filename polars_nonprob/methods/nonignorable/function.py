"""The function `nonignorable`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, TypeAlias, Unpack

from polars_nonprob.arguments.function import analysis, estimator_function
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Reference, Survey, Totals
from polars_nonprob.data.terms import Terms, TermsLike
from polars_nonprob.data.variables import ColumnList, Variable
from polars_nonprob.errors import OptionError, listing
from polars_nonprob.methods.nonignorable.fit import NonignorableFit
from polars_nonprob.options import checks
from polars_nonprob.options.common import Common, CommonOptions
from polars_nonprob.results.fit.base import FrameT

if TYPE_CHECKING:
    from polars_nonprob.methods.nonignorable.identification import Specification


Method: TypeAlias = Literal["sample_likelihood", "empirical_likelihood", "two_sample"]
Kind: TypeAlias = Literal["model", "greg", "hajek", "ei", "population"]
Family: TypeAlias = Literal["gaussian", "binomial"]


@estimator_function
def nonignorable(
    frame: FrameT,
    target: ColumnList,
    *,
    selection: TermsLike,
    outcome: TermsLike,
    reference: Reference,
    method: Method = "sample_likelihood",
    estimator: Kind = "model",
    family: Family = "gaussian",
    sigma: float | None = None,
    response: TermsLike | None = None,
    totals: Totals | None = None,
    **common: Unpack[Common],
) -> NonignorableFit[FrameT]:
    """Correct for selection that depends on the target, through a logistic model π(x, y).

    The data cannot show such dependence by themselves. It is identified by an instrument: a
    covariate that predicts the target but, given the target, not who joins.

    Parameters
    ----------
    frame
        The non-probability sample. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    reference
        What is known about the population: a `Survey`, a `Population` or `Totals`.
    selection
        The terms that explain who is in the sample. The target must be one of them, and may be
        crossed with others.
    outcome
        The terms that predict the target, of which `selection` must lack at least one. Weighted
        by 1/π, the sample is made to match the reference's totals of both models' covariates.
    method
        ``"sample_likelihood"`` also fits the population's outcome model, by the likelihood of
        the sample (Pfeffermann and Sverchkov). ``"empirical_likelihood"`` needs no outcome model
        (Kim and Morikawa). ``"two_sample"`` maximises the empirical likelihood of the sample and
        a `Survey` together.
    estimator
        ``"model"`` is the method's own: the outcome model's mean over the population, or the
        mean under the empirical likelihood's masses. ``"hajek"`` weights by 1/π, and ``"greg"``
        adds a regression adjustment. ``"ei"`` counts the sample as observed, and weights it by
        1/π − 1 for the rest. ``"population"`` predicts each of the reference's rows, and adds
        the residuals weighted as in ``"ei"``.
    family
        The target's distribution given the outcome terms. The empirical likelihoods use it only
        to check the target, and in ``goodness_of_fit()``.
    sigma
        The standard deviation of a Gaussian target around its outcome model, in the population.
        By default it is estimated. The empirical likelihoods use it only in ``goodness_of_fit()``.
    response, totals
        With ``method="two_sample"``: the terms of a logistic model of who answered the survey,
        and their known totals. The survey then holds the respondents, with their design weights.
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
    from polars_nonprob.methods.nonignorable.estimator import Joint, Nonignorable
    from polars_nonprob.methods.nonignorable.parametric import ModelBased, Parametric

    checks.choice("method", method, Method)
    checks.choice("estimator", estimator, Kind)
    checks.choice("family", family, Family)
    if family != "gaussian":
        checks.unused("unless family='gaussian'", sigma=sigma)
    if sigma is not None:
        checks.between("sigma", sigma, 0)
        sigma = float(sigma)
    inputs = Inputs(frame, target, reference, CommonOptions(**common))
    inputs.require_targets("nonignorable()")
    if method != "two_sample":
        checks.unused("unless method='two_sample'", response=response, totals=totals)
    elif estimator not in ("model", "hajek"):
        raise OptionError(
            f"estimator={estimator!r} does not apply with method='two_sample'. Use 'model' or "
            "'hajek'."
        )
    if method == "sample_likelihood" and len(inputs.targets) > 1:
        raise OptionError(
            "method='sample_likelihood' models one target, not "
            f"{listing(y.name for y in inputs.targets)}. Fit them one at a time, or use "
            "method='empirical_likelihood', whose weights serve several."
        )
    if estimator == "population":
        if method != "sample_likelihood":
            raise OptionError(
                f"estimator='population' needs an outcome model, which method={method!r} lacks. "
                "Use another estimator, or method='sample_likelihood'."
            )
        inputs.require_rows("estimator='population'", "another estimator")
    terms, models = _specification(inputs, selection, outcome, family), ["selection"]
    chosen = Nonignorable(terms, estimator, family, sigma)
    if method == "sample_likelihood":
        chosen = Parametric(terms, estimator, family, sigma)
        if estimator in ("model", "population"):
            chosen = ModelBased(terms, estimator, family, sigma, not isinstance(reference, Totals))
        models.append("outcome")
    elif method == "two_sample":
        chosen = Joint(terms, estimator, family, sigma, *_survey(inputs, response, totals), totals)
        models += [] if response is None else ["response"]
    return NonignorableFit(analysis(inputs, chosen, models))


def _specification(
    inputs: Inputs, selection: TermsLike, outcome: TermsLike, family: Family
) -> Specification:
    """Resolve both models, and check that their form can identify them."""
    from polars_nonprob.methods.nonignorable.identification import Specification

    given, predictors = inputs.resolve(selection, "selection"), inputs.resolve(outcome, "outcome")
    for argument, terms in {"selection": given, "outcome": predictors}.items():
        if not terms.intercept:
            raise OptionError(f"{argument} needs its intercept here. Leave out the '- 1'.")
        _refuse_functions_of_targets(inputs, terms, argument, family)
    inputs.terms(outcome, "outcome")
    drivers = {
        variable: replace(variable, role="number")
        for variable in given.variables
        if any(variable.source == target.source for target in inputs.targets)
    }
    if not drivers:
        raise OptionError(
            f"selection must include the target, {listing(y.name for y in inputs.targets)}: add "
            "its name or expression to the terms. If selection does not depend on it, use ipw "
            "or doubly_robust."
        )
    # Without its target, a row has no propensity.
    inputs.skipped = [y for y in inputs.skipped if y.source not in {v.source for v in drivers}]
    products = (tuple(drivers.get(v, v) for v in product) for product in given.products)
    found = Specification(
        Terms.of(products, True), predictors, tuple(dict.fromkeys(drivers.values()))
    )
    inputs.require_in_reference(found.covariates, "selection")
    inputs.add_covariates(found.covariates.variables)
    used = {root for variable in found.covariates.variables for root in variable.roots}
    if all(set(variable.roots) <= used for variable in predictors.variables):
        raise OptionError(
            "The model is not identified: outcome needs a covariate that selection lacks, and "
            f"has {listing(v.name for v in predictors.variables) or 'none at all'}. Add one that "
            "predicts the target but not who joins, or take such a one out of selection."
        )
    return found


def _refuse_functions_of_targets(
    inputs: Inputs, terms: Terms, argument: str, family: Family
) -> None:
    def is_function(variable: Variable, target: Variable) -> bool:
        if variable.source != target.source:
            others = any(variable.source == other.source for other in inputs.targets)
            return not others and set(target.roots) <= set(variable.roots)
        return variable.basis is not None or (variable.role == "factor" and family != "binomial")

    for variable in terms.variables:
        for target in inputs.targets:
            if is_function(variable, target):
                raise OptionError(
                    f"{argument} has a term that is computed from the columns of the target "
                    f"{target.name!r}. Only selection may have the target, as a plain number: "
                    "give the same name or expression in both places."
                )


def _survey(
    inputs: Inputs, given: TermsLike | None, totals: Totals | None
) -> tuple[Variable, Terms | None]:
    """For the two-sample likelihood: the survey's weight, and the terms of who answered it."""
    survey, response = inputs.reference, None
    if not isinstance(survey, Survey):
        raise OptionError(
            f"method='two_sample' needs a Survey, not {type(survey).__name__}. Use "
            "method='empirical_likelihood' with this reference."
        )
    if given is None:
        checks.unused("without response=", totals=totals)
    elif not isinstance(totals, Totals):
        raise OptionError(
            "response= needs totals=pn.Totals(..., size=...) with the population's totals of its "
            "terms: the respondents alone cannot show who did not answer."
        )
    else:
        response = inputs.terms(given, "response")
        if not response.intercept:
            raise OptionError("response needs its intercept. Leave out the '- 1'.")
        # The same checks as for any terms whose totals come from a Totals.
        known = Inputs(inputs.given["sample"], None, totals, CommonOptions())
        known.require_in_reference(response, "response")
    base = survey.design().weights
    inputs.own["reference"].append(base)
    return base, response
