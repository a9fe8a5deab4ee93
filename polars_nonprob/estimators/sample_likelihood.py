"""The estimators of Pfeffermann and Sverchkov, which have a model of the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from polars_nonprob.data import labels
from polars_nonprob.data.variables import SIDES, Side
from polars_nonprob.errors import warn
from polars_nonprob.estimators.base import Coefficients
from polars_nonprob.estimators.nonignorable import Nonignorable
from polars_nonprob.inference.sums import Part, Summand
from polars_nonprob.models.curves import (
    Constant,
    Curve,
    Difference,
    Indicator,
    Observed,
    Prediction,
    Response,
)
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.identification import two_valued
from polars_nonprob.models.overlap import review_ranges
from polars_nonprob.models.sample_likelihood import (
    InverseChance,
    SampleMean,
)


@dataclass(frozen=True)
class Parametric(Nonignorable):
    """Adds the outcome model of Pfeffermann and Sverchkov's sample likelihood.

    That model speaks only of the target's mean. Any other response is estimated by the weights.

    Attributes
    ----------
    rows
        Whether the reference has rows. Otherwise the calibrated sample stands in for them.
    """

    rows: bool
    method = "sample_likelihood"

    @property
    def imputes(self) -> bool:  # type: ignore[override]
        return self.kind in ("model", "population")

    @property
    def sides(self) -> tuple[Side, ...]:  # type: ignore[override]
        return SIDES if self.imputes else ("sample",)

    @property
    def averaged(self) -> tuple[Side, ...]:
        if not self.rows:
            return ("sample",)
        return ("reference",) if self.kind == "model" else self.sides

    def inverse_propensity(self, fitter: Fitter, response: Response | None) -> Curve:
        return InverseChance(self.outcome(fitter), self.propensity_weight(fitter))

    def prediction(self, fitter: Fitter, response: Response) -> Curve:
        return Prediction(self.outcome(fitter)[0], self.family)

    def _modelled(self, fitter: Fitter, response: Response) -> Curve | None:
        """The expectation of the target, or of one level of a binary target."""
        (target,) = self.drivers(fitter)
        level = isinstance(response, Indicator) and self.family == "binomial"
        found = response.factor if isinstance(response, Indicator) and level else response
        variable = getattr(found, "variable", None)
        if not self.imputes or variable is None or variable.source != target.variable.source:
            return None
        mean: Curve = SampleMean(self.outcome(fitter))
        if self.kind == "model":
            mean = self.prediction(fitter, target)
        if isinstance(response, Indicator) and not _is_yes(response):
            return Difference(Constant(1.0), mean)
        return mean

    def parts(self, fitter: Fitter, response: Response) -> list[Part]:
        mean, weight = self._modelled(fitter, response), self.weight(fitter, response)
        if mean is None:
            return super().parts(fitter, response)
        if not self.rows:
            return [Part.of("sample", weight, mean)]
        imputed = Part.of("reference", None, mean)
        if self.kind == "population":
            return [imputed, Part.of("sample", weight, Difference(Observed(response), mean))]
        # This sum is 0. Its weight gives the sample's variance the factor 1 − π.
        return [imputed, Part(Summand("sample", weight, Constant(0.0)), imputed.size)]

    def solve(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        super().solve(fitter, responses)
        self.outcome(fitter)

    def coefficients(self, fitter: Fitter, responses: Sequence[Response]) -> list[Coefficients]:
        blocks = zip(("outcome", "sigma"), self.outcome(fitter), strict=False)
        found = [Coefficients(model, responses[0].name, block) for model, block in blocks]
        return super().coefficients(fitter, responses) + found

    def review(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        super().review(fitter, responses)
        (target,) = self.drivers(fitter)
        if self.family == "gaussian" and two_valued(target):
            warn(
                f"The target {target.name!r} has only two values, but its likelihood is taken to "
                "be normal, which biases the outcome model. Pass family='binomial'."
            )
        if self.imputes:
            review_ranges(fitter, fitter.data.layout(self.specification.outcome))


def _is_yes(level: Indicator) -> bool:
    return bool(labels.meaning(level.factor.values["sample"][level.code]))
