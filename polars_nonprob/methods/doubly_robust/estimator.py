"""Doubly robust estimation: Σ_reference d m(x) + Σ_sample (y − m(x)) / π."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import SIDES
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.methods.doubly_robust.equations import BiasMinimising
from polars_nonprob.models.curves import (
    AtMost,
    Curve,
    Difference,
    InversePropensity,
    Observed,
    Prediction,
    Response,
    among,
)
from polars_nonprob.models.outcome.model import Glm, OutcomeModel
from polars_nonprob.models.overlap import review_weights
from polars_nonprob.models.protocols import (
    Coefficients,
    HasCoefficients,
    Predictions,
    Propensities,
    Summarised,
    Weights,
)
from polars_nonprob.models.selection.model import Propensity, SelectionModel
from polars_nonprob.models.tilting import (
    DependentOutcome,
    DependentSelection,
    tiltable,
    unsupported,
)
from polars_nonprob.results.protocols import Tiltable
from polars_nonprob.results.report.accounts import Account
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver


def _means(weight: Curve, prediction: Curve, response: Response) -> list[WeightedMean]:
    return [
        WeightedMean.of("reference", None, prediction),
        WeightedMean.of("sample", weight, Difference(Observed(response), prediction)),
    ]


@dataclass(frozen=True)
class DoublyRobust(Estimator, Tiltable):
    """The two models, each fitted by itself."""

    selection: SelectionModel
    outcome: OutcomeModel
    name = "doubly_robust"
    account = Account(
        "Doubly robust estimation",
        "One model predicts the targets for the reference. Another estimates each member's chance "
        "of being in the sample, and its weights correct the predictions' errors. Only one of the "
        "two needs to be right.",
    )
    sides = SIDES

    @property
    def terms(self) -> Terms:
        return self.selection.terms

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        weight = self.selection.weight(solver)
        return _means(weight, self.outcome.prediction(solver, response), response)

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        self.selection.review(solver)

    def require_tiltable(self) -> None:
        tiltable(self.selection)
        if not isinstance(self.outcome, Glm):
            raise unsupported("outcome model")

    def tilted(self, target: Number, dependence: float) -> Estimator:
        return DoublyRobust(
            DependentSelection(self.terms, tiltable(self.selection), target, dependence),
            DependentOutcome(self.outcome.terms, self.outcome, dependence),
        )


@dataclass(frozen=True)
class MinimumBias(DoublyRobust, Weights, Propensities, Predictions, HasCoefficients, Summarised):
    """The two models on the same columns, solved together for each response."""

    selection: Propensity
    outcome: Glm
    by_target = True

    @property
    def summary_columns(self) -> dict[str, type]:
        return self.selection.summary_columns | self.outcome.summary_columns

    def options(self) -> dict[str, Any]:
        return self.selection.options() | self.outcome.options() | {"method": "bias_min"}

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        return self.selection.findings(solver, responses) | self.outcome.findings(solver, responses)

    def _blocks(self, solver: Solver, response: Response | None) -> tuple[Block, ...]:
        assert response is not None
        # The indicators of a distribution function are separated in its tails, where these
        # equations have no root. So they take their target's weights, and a model of their own.
        response = response.number if isinstance(response, AtMost) else response
        solver = solver.among(response)
        self.selection.check(solver)
        columns = self.outcome.columns(solver, response)
        family = self.outcome.family_of(solver, response)
        return solver.solve(BiasMinimising(columns, response, self.selection.link, family))

    def weight(self, solver: Solver, response: Response | None) -> Curve:
        assert response is not None
        return among(response, self.inverse_propensity(solver, response))

    def inverse_propensity(self, solver: Solver, response: Response | None) -> Curve:
        return InversePropensity(self._blocks(solver, response)[0], self.selection.link)

    def prediction(self, solver: Solver, response: Response) -> Curve:
        if isinstance(response, AtMost):
            return self.outcome.prediction(solver, response)
        family = self.outcome.family_of(solver, response)
        return Prediction(self._blocks(solver, response)[1], family)

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        return _means(self.weight(solver, response), self.prediction(solver, response), response)

    def coefficients(self, solver: Solver, responses: Sequence[Response]) -> list[Coefficients]:
        return [
            Coefficients(model, response.name, self._blocks(solver, response)[position])
            for position, model in enumerate(("selection", "outcome"))
            for response in responses
        ]

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        for response in responses:
            review_weights(
                solver.among(response), self.inverse_propensity(solver, response), on_reference=True
            )

    def require_tiltable(self) -> None:
        raise unsupported("selection model")
