"""Inverse probability weighting: Σ_sample y / π."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.terms import Terms
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.models.curves import Observed, Response
from polars_nonprob.models.selection.model import SelectionModel
from polars_nonprob.models.tilting import (
    DependentSelection,
    tiltable,
)
from polars_nonprob.results.protocols import Tiltable
from polars_nonprob.results.report.accounts import Account
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class Ipw(Estimator, Tiltable):
    """Weights from a selection model, shared by all targets."""

    selection: SelectionModel
    name = "ipw"
    account = Account(
        "Inverse probability weighting",
        "A model estimates each member's chance of being in the sample, by comparing the sample "
        "with the reference. The less likely a member was to join, the more weight it gets.",
    )

    @property
    def terms(self) -> Terms:
        return self.selection.terms

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        return [WeightedMean.of("sample", self.selection.weight(solver), Observed(response))]

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        self.selection.review(solver)

    def require_tiltable(self) -> None:
        tiltable(self.selection)

    def tilted(self, target: Number, dependence: float) -> Estimator:
        return Ipw(DependentSelection(self.terms, tiltable(self.selection), target, dependence))
