"""Selection models as estimators use them: from terms to the weight of a row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.terms import Terms
from polars_nonprob.models.curves import Curve, InversePropensity, Response
from polars_nonprob.models.overlap import review_weights
from polars_nonprob.models.protocols import (
    Coefficients,
    HasCoefficients,
    Model,
    Propensities,
    Summarised,
    Weights,
)
from polars_nonprob.models.selection.propensity import Selection
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.rank import estimable, require_levels
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class SelectionModel(Model, Weights, Propensities, HasCoefficients, Summarised):
    """Base class."""

    terms: Terms

    def blocks(self, solver: Solver) -> tuple[Block, ...]:
        """The solved coefficients, if the model has any."""
        return ()

    def weight(self, solver: Solver, response: Response | None = None) -> Curve:
        """The weight of a sample unit."""
        raise NotImplementedError

    def inverse_propensity(self, solver: Solver, response: Response | None = None) -> Curve:
        """1/π, which is the weight unless that was adjusted further."""
        return self.weight(solver)

    def coefficients(self, solver: Solver, responses: Sequence[Response]) -> list[Coefficients]:
        return [Coefficients("selection", None, block) for block in self.blocks(solver)]

    def review(self, solver: Solver) -> None:
        """Warn of what makes the weights doubtful."""
        review_weights(solver, self.weight(solver), on_reference=True)


@dataclass(frozen=True)
class Propensity(SelectionModel):
    """A parametric propensity."""

    method: str
    link: str

    def options(self) -> dict[str, Any]:
        return {"method": self.method, "link": self.link}

    def check(self, solver: Solver) -> None:
        """Fail unless both sources have the same levels, and the model needs no unknown size."""
        if self.link == "probit":
            solver.data.require_size(
                "link='probit'", "use the logit link, which has a limit without"
            )
        if not self.terms.intercept:
            solver.data.require_size(
                "A selection model without an intercept", "leave out its '- 1'"
            )
        solver.once(
            ("levels", self),
            lambda full: require_levels(
                full.data.layout(self.terms), "selection model", both_ways=True
            ),
        )

    def columns(self, solver: Solver) -> Columns:
        """The columns that the model uses."""
        self.check(solver)
        return estimable(solver, solver.data.layout(self.terms), "selection model")

    def blocks(self, solver: Solver) -> tuple[Block, ...]:
        return solver.solve(Selection(self.columns(solver), self.method, self.link))

    def weight(self, solver: Solver, response: Response | None = None) -> Curve:
        return InversePropensity(self.blocks(solver)[0], self.link)
