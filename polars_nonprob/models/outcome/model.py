"""Outcome models as estimators use them: from terms and a response to a row's prediction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.terms import Terms
from polars_nonprob.models.curves import AtMost, Curve, Indicator, Prediction, Response
from polars_nonprob.models.outcome.glm import Outcome
from polars_nonprob.models.outcome.probit import Probit, ProbitShare
from polars_nonprob.models.overlap import review_ranges
from polars_nonprob.models.protocols import (
    Coefficients,
    HasCoefficients,
    Model,
    Predictions,
    Summarised,
)
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.rank import estimable, require_levels
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class OutcomeModel(Model, Predictions, HasCoefficients, Summarised):
    """Base class."""

    terms: Terms

    @property
    def columns_by_response(self) -> bool:
        """Whether responses may keep different columns."""
        return False

    def around(self, regression: OutcomeModel) -> OutcomeModel:
        """This model with another regression at its heart, which may be all of it."""
        return regression

    def columns(self, solver: Solver, response: Response) -> Columns:
        """The columns that the model uses."""
        raise NotImplementedError

    def blocks(self, solver: Solver, response: Response) -> tuple[Block, ...]:
        """The solved coefficients, if the model has any."""
        return ()

    def coefficients(self, solver: Solver, responses: Sequence[Response]) -> list[Coefficients]:
        return [
            Coefficients("outcome", y.name, b) for y in responses for b in self.blocks(solver, y)
        ]

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        """Warn of what makes imputation from this model doubtful."""
        for answers in dict.fromkeys([y.answers for y in responses] or [None]):
            own = solver.restricted(answers)
            review_ranges(own, own.data.layout(self.terms))


@dataclass(frozen=True)
class Glm(OutcomeModel):
    """A generalised linear model."""

    family: str

    @property
    def linear(self) -> bool:
        return self.family == "gaussian"

    def options(self) -> dict[str, Any]:
        return {"model": "glm", "family": self.family}

    def _models_distribution(self, solver: Solver, response: Response) -> bool:
        return isinstance(response, AtMost) and solver.data.base.totals is None

    def family_of(self, solver: Solver, response: Response) -> str:
        """The family for a response. Indicators that results derive are not counts or normal.

        The levels of a proportion keep a Gaussian model, so that those of a binary target agree
        with its mean. Totals allow no other.
        """
        if self._models_distribution(solver, response):
            return "binomial"
        return (
            "binomial"
            if isinstance(response, Indicator) and self.family != "gaussian"
            else self.family
        )

    def columns(self, solver: Solver, response: Response) -> Columns:
        solver = solver.among(response)

        def find(full: Solver) -> Columns:
            layout = full.data.layout(self.terms)
            require_levels(layout, "outcome model", both_ways=False)
            return estimable(full, layout, "outcome model")

        return solver.once(("columns", self), find)

    def blocks(self, solver: Solver, response: Response) -> tuple[Block, ...]:
        columns = self.columns(solver, response)
        return solver.solve(Outcome(columns, response, self.family_of(solver, response)))

    def prediction(self, solver: Solver, response: Response) -> Curve:
        if self.family == "gaussian" and self._models_distribution(solver, response):
            return ProbitShare(solver.solve(Probit(self.columns(solver, response), response))[0])
        return Prediction(self.blocks(solver, response)[0], self.family_of(solver, response))
