"""From an estimator's arguments to its selection model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import polars as pl

from polars_nonprob.arguments.learning import checked_learner, checked_penalty
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Survey, Totals
from polars_nonprob.data.terms import Terms, number
from polars_nonprob.data.variables import Column, Variable
from polars_nonprob.errors import OptionError, suggestion
from polars_nonprob.options import checks
from polars_nonprob.options.penalty import Penalty, PenaltyLike
from polars_nonprob.options.weighting import Classes, Kernel, Membership, TrimLike, TwoArm, as_trim

if TYPE_CHECKING:
    from polars_nonprob.models.selection.model import SelectionModel

MethodName: TypeAlias = Literal[
    "mle", "calibrated", "gee", "wvl", "two_arm", "membership", "classes", "kernel"
]
Settings: TypeAlias = TwoArm | Membership | Classes | Kernel
Method: TypeAlias = MethodName | Settings
Link: TypeAlias = Literal["logit", "probit", "cloglog"]
_SETTINGS: dict[str, type[Settings]] = {
    "two_arm": TwoArm,
    "membership": Membership,
    "classes": Classes,
    "kernel": Kernel,
}


@dataclass(frozen=True, eq=False)
class SelectionOptions:
    """The arguments that shape a selection model. With `alone`, the fit has no outcome model."""

    method: Method | None
    link: Link
    penalty: PenaltyLike
    learner: Any
    alone: bool

    @property
    def started(self) -> list[str]:
        """The model's name, if it takes starting values."""
        return ["selection"] * (self.learner is None)


def selection_model(inputs: Inputs, terms: Terms, options: SelectionOptions) -> SelectionModel:
    """Check the options, and make the model."""
    penalty = checked_penalty(inputs, options.penalty, weights_alone=options.alone)
    if options.learner is not None:
        return _learned(inputs, terms, options)
    model = _by_method(inputs, terms, options.method, options.link)
    if not options.alone:
        require_whole_reference(model, "an outcome model's mean over it")
    return model if penalty is None else _penalised(inputs, model, penalty, options)


def _learned(inputs: Inputs, terms: Terms, options: SelectionOptions) -> SelectionModel:
    from polars_nonprob.models.learners.cross_fitting import LearnedPropensity

    link = options.link != "logit" and options.link
    checks.unused("with a learner=", method=options.method, link=link, penalty=options.penalty)
    learner = checked_learner(
        inputs, options.learner, "learner", alone_in="ipw" if options.alone else None
    )
    if not learner.classifies:
        raise OptionError(f"learner={learner.estimator!r} must be a classifier.")
    return LearnedPropensity(terms, learner)


def _penalised(
    inputs: Inputs, model: SelectionModel, penalty: Penalty, options: SelectionOptions
) -> SelectionModel:
    from polars_nonprob.models.penalised.choice import PenalisedGlm, PenalisedPropensity
    from polars_nonprob.models.selection.model import Propensity

    if type(model) is not Propensity:
        checks.unused(f"to method={options.method!r}", penalty=options.penalty)
    assert isinstance(model, Propensity)
    if penalty.keep_predictors:
        inputs.require_targets("keep_predictors=True")
    terms, predictors, rule = model.terms, None, penalty.rule or "1se"
    if options.alone and penalty.refit and penalty.keep_predictors is not False:
        # A strength is on the scale of its own loss, so the targets' is cross-validated.
        predictors = PenalisedGlm(terms, "gaussian", replace(penalty, strength=None, rule=rule))
    if options.alone and len(penalty.strengths or ()) != 1:
        penalty = replace(penalty, rule=rule)
    return PenalisedPropensity(terms, model.method, model.link, penalty, predictors)


def _by_method(inputs: Inputs, terms: Terms, method: Method | None, link: Link) -> SelectionModel:
    from polars_nonprob.models.selection.model import Propensity

    checks.choice("link", link, Link)
    if method is None:
        method = "calibrated" if isinstance(inputs.reference, Totals) else "mle"
    name: Any = next((k for k, kind in _SETTINGS.items() if isinstance(method, kind)), method)
    checks.choice("method", name, MethodName)
    if name != "calibrated":
        inputs.require_rows(f"method={name!r}", "method='calibrated'")
    if name not in _SETTINGS:
        return Propensity(terms, name, link)
    settings = _SETTINGS[name]() if isinstance(method, str) else method
    if isinstance(settings, Membership):
        return _membership(inputs, terms, link, settings)
    if isinstance(settings, TwoArm):
        return _two_arm(inputs, terms, link, settings)
    from polars_nonprob.models.selection.smoothed import SmoothedPropensity

    return SmoothedPropensity(terms, Propensity(terms, settings.fit, link), settings)


def _membership(inputs: Inputs, terms: Terms, link: str, settings: Membership) -> SelectionModel:
    from polars_nonprob.models.selection.membership import MembershipModel

    column, schema = settings.column, inputs.schemas["reference"]
    if isinstance(column, str) and column not in schema:
        raise OptionError(
            "method='membership' needs a binary column of the reference that says who is also in "
            f"the sample, and there is no {column!r}.{suggestion(column, schema)} Name it with "
            "method=pn.Membership('column')."
        )
    return MembershipModel(terms, link, inputs.column(column, "reference", "Membership"))


def _two_arm(inputs: Inputs, terms: Terms, link: str, settings: TwoArm) -> SelectionModel:
    from polars_nonprob.models.selection.two_source import TwoSourceModel

    def coverage(name: str) -> Variable | float:
        given: Column | float = getattr(settings, name)
        if not isinstance(given, str | pl.Expr):
            return float(given)
        inputs.resolver.one(given, name)
        return inputs.terms(number(given), name).variables[0]

    covered = coverage("coverage"), coverage("reference_coverage")
    if not isinstance(inputs.reference, Survey):
        reason = "to a Population, which has every unit for certain"
        checks.unused(reason, inclusion=settings.inclusion, terms=settings.terms)
        return TwoSourceModel(terms, link, *covered)
    weights = inputs.column(inputs.reference.weights, "reference", "weights")
    if settings.inclusion is None:
        own = terms if settings.terms is None else inputs.terms(settings.terms, "TwoArm: terms")
        return TwoSourceModel(terms, link, *covered, weights, own)
    known, twin = inputs.column(settings.inclusion, "sample", "inclusion"), None
    if known.roots and known.found_in(inputs.schemas["reference"]):
        twin = inputs.column(settings.inclusion, "reference", "inclusion")
    return TwoSourceModel(terms, link, *covered, weights, known, twin)


def require_whole_reference(model: SelectionModel, purpose: str) -> None:
    """Fail if a model says that the reference covers only part of the population."""
    from polars_nonprob.models.protocols import offered
    from polars_nonprob.models.selection.two_source import TwoSourceModel

    if (found := offered(model, TwoSourceModel)) and found.reference_coverage != 1:
        raise OptionError(
            f"reference_coverage= says that the reference misses part of the population, so "
            f"{purpose} would too. Divide the reference's weights by its coverage instead."
        )


def trimmed(model: SelectionModel, trim: TrimLike) -> SelectionModel:
    """Check the argument `trim`, and apply it to a model's weights."""
    if (limits := as_trim(trim)) is None:
        return model
    from polars_nonprob.models.weighting.trimming import Trimmed

    return Trimmed(model.terms, model, limits)
