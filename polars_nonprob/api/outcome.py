"""From an estimator's arguments to its outcome model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import polars as pl

from polars_nonprob.api.common import Call
from polars_nonprob.api.learning import learner_of, penalty_of
from polars_nonprob.data.terms import Terms, factor
from polars_nonprob.errors import OptionError, listing
from polars_nonprob.options import checks
from polars_nonprob.options.outcome_models import NN, PMM, Learner, Loess
from polars_nonprob.options.variance import BRR, Jackknife

if TYPE_CHECKING:
    from polars_nonprob.models.outcome import OutcomeModel

Family: TypeAlias = Literal["gaussian", "binomial", "poisson"]
Model: TypeAlias = NN | PMM | Loess | Learner | Any

#: The documentation of the options that `mass_impute` and `doubly_robust` share.
OUTCOME_OPTIONS = """\
outcome
    The terms that predict the targets.
family
    The family of the GLM, which has its canonical link.
model
    None for a GLM; `NN`, `PMM` or `Loess`; or a scikit-learn estimator or `Learner`."""


def outcome_model(call: Call, terms: Terms, *, on_sample: bool) -> OutcomeModel:
    """Check the arguments `family` and `model`, and make the model.

    With `on_sample`, the estimator also uses the model's residuals.
    """
    inputs, family, model = call.inputs, call.arguments["family"], call.arguments["model"]
    inputs.require_targets("An outcome model")
    checks.choice("family", family, Family)
    if model is None:
        if family != "gaussian":
            inputs.require_rows(
                f"family={family!r}, a non-linear outcome model,", "family='gaussian'"
            )
        return _glm(call, terms)
    if not isinstance(model, NN | PMM | Loess):
        return _learned(call, terms)
    inputs.require_rows(f"model=pn.{type(model).__name__}(), a non-linear outcome model,", "a GLM")
    smoother = model.model if isinstance(model, PMM) else model
    if smoother is not None and family != "gaussian":
        checks.unused(f"to pn.{type(smoother).__name__}, which has no family", family=family)
    if isinstance(smoother, Loess):
        checks.unused(
            "to pn.Loess", penalty=penalty_of(call, "outcome") and call.arguments["penalty"]
        )
    inner = _loess(terms, smoother) if isinstance(smoother, Loess) else _glm(call, terms)
    return inner if isinstance(model, Loess) else _matching(call, inner, model, on_sample)


def has_coefficients(model: Model) -> bool:
    """Whether an outcome model is solved from starting values."""
    return model is None or (isinstance(model, PMM) and model.model is None)


def _glm(call: Call, terms: Terms) -> OutcomeModel:
    from polars_nonprob.models.outcome import Glm

    if (penalty := penalty_of(call, "outcome")) is None:
        return Glm(terms, call.arguments["family"])
    from polars_nonprob.models.penalised.choice import PenalisedGlm

    if isinstance(call.arguments["model"], NN) and not penalty.refit:
        raise OptionError("refit=False does not apply to pn.NN, which uses no coefficients.")
    return PenalisedGlm(terms, call.arguments["family"], penalty)


def _learned(call: Call, terms: Terms) -> OutcomeModel:
    from polars_nonprob.models.learners import LearnedOutcome

    given = call.arguments
    learner = learner_of(call, given["model"], "model")
    family = (
        given["family"] not in ("gaussian", "binomial" * learner.classifies) and given["family"]
    )
    penalty = penalty_of(call, "outcome") and given["penalty"]
    checks.unused("to a scikit-learn model", family=family, penalty=penalty)
    return LearnedOutcome(terms, learner)


def _require_main_effects(terms: Terms, user: str) -> None:
    if other := [":".join(v.name for v in p) for p in terms.products if len(p) > 1 or p[0].basis]:
        raise OptionError(f"{user} takes no interactions or splines. Drop {listing(other)}.")


def _loess(terms: Terms, settings: Loess) -> OutcomeModel:
    from polars_nonprob.estimators.smoothing import LocalRegression

    _require_main_effects(terms, "pn.Loess")
    if not 1 <= len(terms.products) <= 4 or not terms.intercept:
        raise OptionError(
            f"pn.Loess needs an intercept and one to four numeric terms, and outcome has "
            f"{len(terms.products)}. Use pn.PMM or a GLM with pn.spline."
        )
    return LocalRegression(terms, settings)


def _matching(call: Call, inner: OutcomeModel, settings: NN | PMM, on_sample: bool) -> OutcomeModel:
    from polars_nonprob.estimators.matching import Matching

    inputs, variance = call.inputs, call.arguments["variance"]
    if isinstance(variance, Jackknife | BRR):
        raise OptionError(
            f"variance=pn.{type(variance).__name__}() is not valid for matching, whose estimate "
            "jumps when donors change. Use 'analytic', pn.Bootstrap() or pn.MiniBootstrap()."
        )
    if isinstance(settings, NN) and settings.distance == "gower":
        _require_main_effects(inner.terms, "distance='gower'")
    if isinstance(settings, PMM) and settings.match == "observed" and on_sample:
        checks.unused("where the model's residuals are used", match=settings.match)
    if settings.ties == "random":
        # Equal rows of the reference must draw apart, so they may not collapse into one cell.
        inputs.column(pl.int_range(pl.len()).alias("row"), "reference", "ties")
    exact = (
        () if settings.exact is None else inputs.terms(factor(settings.exact), "exact").variables
    )
    return Matching(inner.terms, settings, inner, exact, on_sample)
