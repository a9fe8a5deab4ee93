"""What every estimator supplies. `models.protocols` has what only some do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Side
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.models.curves import Response
from polars_nonprob.models.protocols import Weights, offered
from polars_nonprob.solve.solver import Solver


class Estimator(ABC):
    """A method and its options, as a frozen dataclass.

    Solved models live in the `Solver`, so the same calls serve the full fit and every replicate.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """The name of the public function."""

    @property
    @abstractmethod
    def terms(self) -> Terms:
        """The terms whose balance is shown by default."""

    @abstractmethod
    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        """The weighted means that add up to the estimated mean, as their totals do to the total."""

    @property
    def sides(self) -> tuple[Side, ...]:
        """The sources that those are sums over, which therefore need the columns of domains."""
        return ("sample",)

    @property
    def averaged(self) -> tuple[Side, ...]:
        """The sources in which a domain needs rows to have an estimate."""
        return self.sides

    def solve(self, solver: Solver, responses: Sequence[Response]) -> None:
        """Solve the fit's own models."""
        if weights := offered(self, Weights):
            weights.sampling_weight(solver, responses[0] if responses else None)
        for response in responses:
            self.means(solver, response)

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:  # noqa: B027
        """Warn of what makes the full fit doubtful."""
