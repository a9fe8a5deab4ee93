"""The estimators of Pfeffermann and Sverchkov, which have a model of the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from polars_nonprob.data import labels
from polars_nonprob.data.variables import SIDES, Side
from polars_nonprob.errors import warn
from polars_nonprob.inference.sums import WeightedMean, WeightedSum
from polars_nonprob.methods.nonignorable.estimator import Nonignorable
from polars_nonprob.methods.nonignorable.identification import two_valued
from polars_nonprob.methods.nonignorable.sample_likelihood import (
    InverseChance,
    SampleMean,
)
from polars_nonprob.models.curves import (
    Constant,
    Curve,
    Difference,
    Indicator,
    Observed,
    Prediction,
    Response,
)
from polars_nonprob.models.overlap import review_ranges
from polars_nonprob.models.protocols import (
    Coefficients,
    Predictions,
)
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class Parametric(Nonignorable):
    """Adds the outcome model of Pfeffermann and Sverchkov's sample likelihood."""

    method = "sample_likelihood"

    def inverse_propensity(self, solver: Solver, response: Response | None) -> Curve:
        return InverseChance(self.outcome(solver), self.propensity_weight(solver))

    def solve(self, solver: Solver, responses: Sequence[Response]) -> None:
        super().solve(solver, responses)
        self.outcome(solver)

    def coefficients(self, solver: Solver, responses: Sequence[Response]) -> list[Coefficients]:
        blocks = zip(("outcome", "sigma"), self.outcome(solver), strict=False)
        found = [Coefficients(model, responses[0].name, block) for model, block in blocks]
        return super().coefficients(solver, responses) + found

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        super().review(solver, responses)
        (target,) = self.drivers(solver)
        if self.family == "gaussian" and two_valued(target):
            warn(
                "binary_target",
                f"The target {target.name!r} has only two values, but its likelihood is taken to "
                "be normal, which biases the outcome model. Code it as 0 and 1, and pass "
                "family='binomial'.",
            )


@dataclass(frozen=True)
class ModelBased(Parametric, Predictions):
    """Estimates the target's mean from that model. Any other response is estimated by the weights.

    Attributes
    ----------
    rows
        Whether the reference has rows. Otherwise the calibrated sample stands in for them.
    """

    rows: bool
    sides = SIDES
    # The levels of a binary target have one model, and other responses only the weights.
    linear = True

    @property
    def averaged(self) -> tuple[Side, ...]:
        if not self.rows:
            return ("sample",)
        return ("reference",) if self.kind == "model" else self.sides

    def prediction(self, solver: Solver, response: Response) -> Curve:
        return Prediction(self.outcome(solver)[0], self.family)

    def _modelled(self, solver: Solver, response: Response) -> Curve | None:
        """The expectation of the target, or of one level of a binary target."""
        (target,) = self.drivers(solver)
        level = isinstance(response, Indicator) and self.family == "binomial"
        found = response.factor if isinstance(response, Indicator) and level else response
        variable = getattr(found, "variable", None)
        if variable is None or variable.source != target.variable.source:
            return None
        mean: Curve = SampleMean(self.outcome(solver))
        if self.kind == "model":
            mean = self.prediction(solver, target)
        if isinstance(response, Indicator) and not _is_yes(response):
            return Difference(Constant(1.0), mean)
        return mean

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        mean, weight = self._modelled(solver, response), self.weight(solver, response)
        if mean is None:
            return super().means(solver, response)
        if not self.rows:
            return [WeightedMean.of("sample", weight, mean)]
        imputed = WeightedMean.of("reference", None, mean)
        if self.kind == "population":
            return [
                imputed,
                WeightedMean.of("sample", weight, Difference(Observed(response), mean)),
            ]
        # This sum is 0. Its weight gives the sample's variance the factor 1 − π.
        return [imputed, WeightedMean(WeightedSum("sample", weight, Constant(0.0)), imputed.size)]

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        super().review(solver, responses)
        review_ranges(solver, solver.data.layout(self.specification.outcome))


def _is_yes(level: Indicator) -> bool:
    return bool(labels.meaning(level.factor.values["sample"][level.code]))
