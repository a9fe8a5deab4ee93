"""Doubly robust estimation: Σ_reference d m(x) + Σ_sample (y − m(x)) / π."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import SIDES
from polars_nonprob.estimators.base import Coefficients, Estimator
from polars_nonprob.inference.sums import Part
from polars_nonprob.models.bias_minimising import BiasMinimising
from polars_nonprob.models.curves import (
    Curve,
    Difference,
    InversePropensity,
    Observed,
    Prediction,
    Response,
)
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.outcome import Glm, OutcomeModel
from polars_nonprob.models.overlap import review_weights
from polars_nonprob.models.selection import Propensity, SelectionModel


@dataclass(frozen=True)
class DoublyRobust(Estimator):
    """The two models, each fitted by itself."""

    selection: SelectionModel
    outcome: OutcomeModel
    name = "doubly_robust"
    sides = SIDES
    weighted = has_propensity = imputes = True

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.outcome.linear

    @property
    def terms(self) -> Terms:
        return self.selection.terms

    @property
    def summary_columns(self) -> dict[str, type]:
        return self.selection.summary_columns | self.outcome.summary_columns

    def findings(self, fitter: Fitter, responses: Sequence[Response]) -> dict[str, Any]:
        return self.selection.findings(fitter) | self.outcome.findings(fitter, responses)

    def inverse_propensity(self, fitter: Fitter, response: Response | None) -> Curve:
        return self.selection.inverse_propensity(fitter)

    def options(self) -> dict[str, Any]:
        return self.selection.options() | self.outcome.options()

    def weight(self, fitter: Fitter, response: Response | None) -> Curve:
        return self.selection.weight(fitter)

    def prediction(self, fitter: Fitter, response: Response) -> Curve:
        return self.outcome.prediction(fitter, response)

    def parts(self, fitter: Fitter, response: Response) -> list[Part]:
        weight, prediction = self.weight(fitter, response), self.prediction(fitter, response)
        return [
            Part.of("reference", None, prediction),
            Part.of("sample", weight, Difference(Observed(response), prediction)),
        ]

    def coefficients(self, fitter: Fitter, responses: Sequence[Response]) -> list[Coefficients]:
        found = [Coefficients("selection", None, block) for block in self.selection.blocks(fitter)]
        return found + [
            Coefficients("outcome", response.name, block)
            for response in responses
            for block in self.outcome.blocks(fitter, response)
        ]

    def review(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        self.selection.review(fitter)


@dataclass(frozen=True)
class MinimumBias(DoublyRobust):
    """The two models on the same columns, solved together for each response."""

    selection: Propensity
    outcome: Glm
    weights_by_target = True
    linear = False

    def options(self) -> dict[str, Any]:
        return super().options() | {"method": "bias_min"}

    def _blocks(self, fitter: Fitter, response: Response | None) -> tuple[Block, ...]:
        assert response is not None
        self.selection.check(fitter)
        columns, family = (
            self.outcome.columns(fitter, response),
            self.outcome.family_of(fitter, response),
        )
        return fitter.solve(BiasMinimising(columns, response, self.selection.link, family))

    def weight(self, fitter: Fitter, response: Response | None) -> Curve:
        return InversePropensity(self._blocks(fitter, response)[0], self.selection.link)

    def prediction(self, fitter: Fitter, response: Response) -> Curve:
        family = self.outcome.family_of(fitter, response)
        return Prediction(self._blocks(fitter, response)[1], family)

    def coefficients(self, fitter: Fitter, responses: Sequence[Response]) -> list[Coefficients]:
        return [
            Coefficients(model, response.name, self._blocks(fitter, response)[position])
            for position, model in enumerate(("selection", "outcome"))
            for response in responses
        ]

    def inverse_propensity(self, fitter: Fitter, response: Response | None) -> Curve:
        return self.weight(fitter, response)

    def review(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        for response in responses:
            review_weights(fitter, self.weight(fitter, response), on_reference=True)
