"""Mass imputation: Σ_reference d m(x)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import SIDES, Side
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.sums import WeightedMean, WeightedSum
from polars_nonprob.models.curves import Difference, Observed, Response
from polars_nonprob.models.outcome.model import OutcomeModel
from polars_nonprob.models.protocols import (
    Summarised,
)
from polars_nonprob.results.report.accounts import Account
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class MassImputation(Estimator, Summarised):
    """Predictions summed over the reference.

    With `keep_observed`, the sample's units count with y instead of m: Σ_sample (y − m) is added.
    """

    outcome: OutcomeModel
    keep_observed: bool = False
    name = "mass_impute"
    account = Account(
        "Mass imputation",
        "The targets are predicted for the reference from what the sample shows, by a model or "
        "from similar members of the sample. The estimates average these predictions.",
    )

    @property
    def sides(self) -> tuple[Side, ...]:
        return SIDES if self.keep_observed else ("reference",)

    @property
    def averaged(self) -> tuple[Side, ...]:
        return ("reference",)

    @property
    def terms(self) -> Terms:
        return self.outcome.terms

    @property
    def summary_columns(self) -> dict[str, type]:
        return self.outcome.summary_columns

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        return self.outcome.findings(solver, responses)

    def options(self) -> dict[str, Any]:
        return self.outcome.options() | {"method": "keep_observed" if self.keep_observed else None}

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        prediction = self.outcome.prediction(solver, response)
        imputed = WeightedMean.of("reference", None, prediction)
        if not self.keep_observed:
            return [imputed]
        residuals = WeightedSum("sample", None, Difference(Observed(response), prediction))
        return [imputed, WeightedMean(residuals, imputed.size)]

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        self.outcome.review(solver, responses)
