"""From an estimator's arguments to its outcome model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, TypeAlias

from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.terms import Terms
from polars_nonprob.options import checks

if TYPE_CHECKING:
    from polars_nonprob.models.outcome import Glm

Family: TypeAlias = Literal["gaussian", "binomial", "poisson"]


def outcome_model(inputs: Inputs, terms: Terms, family: Family) -> Glm:
    """Check the options of the outcome model, and make it."""
    from polars_nonprob.models.outcome import Glm

    inputs.require_targets("An outcome model")
    checks.choice("family", family, Family)
    if family != "gaussian":
        inputs.require_rows(f"family={family!r}, a non-linear outcome model,", "family='gaussian'")
    return Glm(terms, family)
