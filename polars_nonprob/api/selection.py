"""From an estimator's arguments to its selection model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, TypeAlias

import polars as pl

from polars_nonprob.api.common import Call
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Survey, Totals
from polars_nonprob.data.terms import Terms, number
from polars_nonprob.data.variables import Column, Variable
from polars_nonprob.errors import OptionError, suggestion
from polars_nonprob.options import checks
from polars_nonprob.options.weighting import Classes, Kernel, Membership, TrimLike, TwoArm, as_trim

if TYPE_CHECKING:
    from polars_nonprob.models.selection import SelectionModel

MethodName: TypeAlias = Literal[
    "mle", "calibrated", "gee", "wvl", "two_arm", "membership", "classes", "kernel"
]
Settings: TypeAlias = TwoArm | Membership | Classes | Kernel
Method: TypeAlias = MethodName | Settings
Link: TypeAlias = Literal["logit", "probit", "cloglog"]
Trim: TypeAlias = TrimLike

_SETTINGS: dict[str, type[Settings]] = {
    "two_arm": TwoArm,
    "membership": Membership,
    "classes": Classes,
    "kernel": Kernel,
}

TRIM = """\
trim
    A cap on the weight of a unit, a pair of quantiles of the weights, or a `Trim`. The other
    weights are scaled up to keep the sum, and none ends beyond a limit. A warning names the
    margins that this breaks."""

#: The documentation of the options that `ipw` and `doubly_robust` share.
OPTIONS = f"""\
method
    How π is fitted. ``"mle"``, the default, maximises the pseudo-likelihood. ``"calibrated"``,
    the default with `Totals`, makes the weighted totals of the terms equal the reference's.
    ``"gee"`` makes the sample's totals equal those that π predicts. ``"wvl"`` maximises the
    pseudo-likelihood of the sample stacked on the population, and ``"two_arm"`` the exact
    likelihood of the sample stacked on the survey. ``"membership"`` regresses the reference's
    column ``in_sample``, which says who is also in the sample. ``"classes"`` and ``"kernel"`` share
    out the reference's weights among sample units of like propensity. `TwoArm`, `Membership`,
    `Classes` and `Kernel` hold the settings of these four.
link
    The link of π.
{TRIM}"""


def selection_model(call: Call, terms: Terms) -> SelectionModel:
    """Check the arguments `method` and `link`, and make the model."""
    from polars_nonprob.models.selection import Propensity

    inputs, method, link = call.inputs, call.arguments["method"], call.arguments["link"]
    checks.choice("link", link, Link)
    if method is None:
        method = "calibrated" if isinstance(inputs.reference, Totals) else "mle"
    name = next((name for name, kind in _SETTINGS.items() if isinstance(method, kind)), method)
    checks.choice("method", name, MethodName)
    if name != "calibrated":
        inputs.require_rows(f"method={name!r}", "method='calibrated'")
    if name not in _SETTINGS:
        return Propensity(terms, name, link)
    settings = _SETTINGS[name]() if isinstance(method, str) else method
    if isinstance(settings, Membership):
        return _membership(inputs, terms, link, settings)
    if isinstance(settings, TwoArm):
        if "outcome" in call.arguments:
            require_whole_reference(settings, "an outcome model's mean over it")
        return _two_arm(inputs, terms, link, settings)
    from polars_nonprob.models.smoothed_weights import SmoothedPropensity

    return SmoothedPropensity(terms, Propensity(terms, settings.fit, link), settings)


def _membership(inputs: Inputs, terms: Terms, link: str, settings: Membership) -> SelectionModel:
    from polars_nonprob.models.membership import MembershipModel

    column, schema = settings.column, inputs.schemas["reference"]
    if isinstance(column, str) and column not in schema:
        raise OptionError(
            "method='membership' needs a binary column of the reference that says who is also in "
            f"the sample, and there is no {column!r}.{suggestion(column, schema)} Name it with "
            "method=pn.Membership('column')."
        )
    return MembershipModel(terms, link, inputs.column(column, "reference", "Membership"))


def _two_arm(inputs: Inputs, terms: Terms, link: str, settings: TwoArm) -> SelectionModel:
    from polars_nonprob.models.stacked import StackedModel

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
        return StackedModel(terms, link, *covered)
    weights = inputs.column(inputs.reference.weights, "reference", "weights")
    if settings.inclusion is None:
        own = terms if settings.terms is None else inputs.terms(settings.terms, "TwoArm: terms")
        return StackedModel(terms, link, *covered, weights, own)
    known, twin = inputs.column(settings.inclusion, "sample", "inclusion"), None
    if known.roots and known.found_in(inputs.schemas["reference"]):
        twin = inputs.column(settings.inclusion, "reference", "inclusion")
    return StackedModel(terms, link, *covered, weights, known, twin)


def require_whole_reference(method: object, purpose: str) -> None:
    """Fail if a method says that the reference covers only part of the population."""
    share = method.reference_coverage if isinstance(method, TwoArm) else 1
    if isinstance(share, pl.Expr) or share != 1:
        raise OptionError(
            f"reference_coverage= says that the reference misses part of the population, so "
            f"{purpose} would too. Divide the reference's weights by its coverage instead."
        )


def trimmed(model: SelectionModel, trim: Trim) -> SelectionModel:
    """Check the argument `trim`, and apply it to a model's weights."""
    if (limits := as_trim(trim)) is None:
        return model
    from polars_nonprob.models.trimming import Trimmed

    return Trimmed(model.terms, model, limits)
