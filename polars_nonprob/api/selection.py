"""From an estimator's arguments to its selection model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from polars_nonprob.api.common import Call
from polars_nonprob.data.references import Totals
from polars_nonprob.data.terms import Terms
from polars_nonprob.options import checks

if TYPE_CHECKING:
    from polars_nonprob.models.selection import SelectionModel

Method: TypeAlias = Literal["mle", "calibrated", "gee"]
Link: TypeAlias = Literal["logit", "probit", "cloglog"]
Trim: TypeAlias = Any

#: The documentation of the options that `ipw` and `doubly_robust` share.
OPTIONS = """\
method
    How π is fitted. ``"mle"``, the default, maximises the pseudo-likelihood. ``"calibrated"``,
    the default with `Totals`, makes the weighted totals of the terms equal the reference's.
    ``"gee"`` makes the sample's totals equal those that π predicts.
link
    The link of π."""


def selection_model(call: Call, terms: Terms) -> SelectionModel:
    """Check the arguments `method` and `link`, and make the model."""
    from polars_nonprob.models.selection import Propensity

    inputs, method, link = call.inputs, call.arguments["method"], call.arguments["link"]
    checks.choice("link", link, Link)
    if method is None:
        method = "calibrated" if isinstance(inputs.reference, Totals) else "mle"
    checks.choice("method", method, Method)
    if method != "calibrated":
        inputs.require_rows(f"method={method!r}", "method='calibrated'")
    return Propensity(terms, method, link)


def trimmed(model: SelectionModel, trim: Trim) -> SelectionModel:
    """Check the argument `trim`, and apply it to a model's weights."""
    checks.unused("yet", trim=trim)
    return model
