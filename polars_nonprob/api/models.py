"""From an estimator's arguments to its selection and outcome models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, TypeAlias

from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Totals
from polars_nonprob.data.terms import Terms
from polars_nonprob.options import checks

if TYPE_CHECKING:
    from polars_nonprob.models.outcome import Glm
    from polars_nonprob.models.selection import Propensity

Method: TypeAlias = Literal["mle", "calibrated", "gee"]
Link: TypeAlias = Literal["logit", "probit", "cloglog"]
Family: TypeAlias = Literal["gaussian", "binomial", "poisson"]


def selection_model(inputs: Inputs, terms: Terms, method: Method | None, link: Link) -> Propensity:
    """Check the options of the selection model, and make it."""
    from polars_nonprob.models.selection import Propensity

    checks.choice("link", link, Link)
    if method is None:
        method = "calibrated" if isinstance(inputs.reference, Totals) else "mle"
    checks.choice("method", method, Method)
    if method != "calibrated":
        inputs.require_rows(f"method={method!r}", "method='calibrated'")
    return Propensity(terms, method, link)


def outcome_model(inputs: Inputs, terms: Terms, family: Family) -> Glm:
    """Check the options of the outcome model, and make it."""
    from polars_nonprob.models.outcome import Glm

    inputs.require_targets("An outcome model")
    checks.choice("family", family, Family)
    if family != "gaussian":
        inputs.require_rows(f"family={family!r}, a non-linear outcome model,", "family='gaussian'")
    return Glm(terms, family)
