"""The arguments `penalty` and `learner`, which change how a model is fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from polars_nonprob.api.common import Call
from polars_nonprob.api.selection import selection_model
from polars_nonprob.data.terms import Terms
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks
from polars_nonprob.options.outcome_models import Learner
from polars_nonprob.options.penalty import Kind, Penalties, Penalty
from polars_nonprob.options.variance import Bootstrap, MiniBootstrap

if TYPE_CHECKING:
    from polars_nonprob.models.outcome import OutcomeModel
    from polars_nonprob.models.selection import SelectionModel

PENALTY = """\
penalty
    ``"scad"``, ``"lasso"``, ``"mcp"`` or a `Penalty`, to choose the columns and refit on them."""
LEARNER = """\
learner
    A scikit-learn classifier or a `Learner`, to estimate π by cross-fitting instead."""


def penalty_of(call: Call, model: str) -> Penalty | None:
    """The penalty of the "selection" or the "outcome" model."""
    given: Penalties = call.arguments["penalty"]
    if isinstance(given, Mapping) and {"selection", "outcome"} <= call.arguments.keys():
        if not given.keys() <= {"selection", "outcome"}:
            raise OptionError("penalty, as a dict, has the keys 'selection' and 'outcome'.")
        given = given.get(model)
    if given is None:
        return None
    if not isinstance(given, Penalty):
        checks.choice("penalty", given, Kind)
    penalty = given if isinstance(given, Penalty) else Penalty(given)  # type: ignore[arg-type]
    variance = call.arguments["variance"]
    if not isinstance(variance, Bootstrap | MiniBootstrap):
        checks.unused("without variance=pn.Bootstrap(...)", reselect=penalty.reselect)
    if "outcome" in call.arguments:
        checks.unused(
            "outside ipw. In doubly_robust, use combine=True",
            keep_predictors=penalty.keep_predictors,
        )
    if not penalty.refit and variance is not None:
        raise OptionError(
            "Shrunken coefficients have no valid standard error: refit=False needs variance=None."
        )
    return penalty


def learner_of(call: Call, given: Any, argument: str) -> Learner:
    """Check a scikit-learn estimator against the rest of the call."""
    learner = given if isinstance(given, Learner) else Learner(given)
    call.inputs.require_rows(f"A scikit-learn estimator as {argument}=")
    checks.unused(
        f"to a scikit-learn {argument}, which needs all rows at once",
        engine=call.arguments["engine"],
    )
    variance, robust = call.arguments["variance"], {"selection", "outcome"} <= call.arguments.keys()
    if not (
        variance is None or isinstance(variance, Bootstrap) or (robust and variance == "analytic")
    ):
        raise OptionError(
            f"variance={variance!r} is not valid for {call.function.__name__} with a scikit-learn "
            f"{argument}. Only doubly_robust has an analytic standard error then. Use it, or "
            "variance=pn.Bootstrap(...) or None."
        )
    return learner


def chance_model(call: Call, terms: Terms) -> SelectionModel:
    """The selection model with its penalty or learner."""
    given, penalty = call.arguments, penalty_of(call, "selection")
    if given["learner"] is not None:
        from polars_nonprob.models.learners import LearnedPropensity

        link = given["link"] != "logit" and given["link"]
        checks.unused(
            "with a learner=",
            method=given["method"],
            link=link,
            penalty=penalty and given["penalty"],
        )
        learner = learner_of(call, given["learner"], "learner")
        if not learner.classifies:
            raise OptionError(f"learner={learner.estimator!r} must be a classifier.")
        return LearnedPropensity(terms, learner)
    model = selection_model(call, terms)
    if penalty is None:
        return model
    from polars_nonprob.models.penalised.choice import PenalisedGlm, PenalisedPropensity
    from polars_nonprob.models.selection import Propensity

    if type(model) is not Propensity:
        checks.unused(f"to method={given['method']!r}", penalty=given["penalty"])
    assert isinstance(model, Propensity)
    if penalty.keep_predictors:
        call.inputs.require_targets("keep_predictors=True")
    predictors, rule = None, penalty.rule or "1se"
    if "outcome" not in given and penalty.refit and penalty.keep_predictors is not False:
        # A strength is on the scale of its own loss, so the targets' is cross-validated.
        predictors = PenalisedGlm(terms, "gaussian", replace(penalty, strength=None, rule=rule))
    if "outcome" not in given and len(penalty.strengths or ()) != 1:
        penalty = replace(penalty, rule=rule)
    return PenalisedPropensity(terms, model.method, model.link, penalty, predictors)


def joined(chance: SelectionModel, mean: OutcomeModel) -> tuple[SelectionModel, OutcomeModel]:
    """Make two models on the same terms keep the union of the columns that they choose."""
    from polars_nonprob.estimators.matching import Matching
    from polars_nonprob.models.penalised.choice import PenalisedGlm, PenalisedPropensity

    glm = mean.inner if isinstance(mean, Matching) else mean
    if not (isinstance(chance, PenalisedPropensity) and isinstance(glm, PenalisedGlm)):
        raise OptionError(
            "combine=True and minimize_bias=True give both models the same columns, so a penalty "
            "must be on both or on neither."
        )
    checks.unused(
        "where models share columns",
        refit=not (chance.penalty.refit and glm.penalty.refit) and "False",
    )
    shared = replace(glm, joined=chance)
    return replace(chance, joined=glm), replace(mean, inner=shared) if isinstance(
        mean, Matching
    ) else shared
