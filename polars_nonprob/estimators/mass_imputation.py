"""Mass imputation: Σ_reference d m(x)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import SIDES, Side
from polars_nonprob.estimators.base import Coefficients, Estimator
from polars_nonprob.inference.sums import Part, Summand
from polars_nonprob.models.curves import Curve, Difference, Observed, Response
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.outcome import OutcomeModel


@dataclass(frozen=True)
class MassImputation(Estimator):
    """Predictions summed over the reference.

    With `keep_observed`, the sample's units count with y instead of m: Σ_sample (y − m) is added.
    """

    outcome: OutcomeModel
    keep_observed: bool = False
    name = "mass_impute"
    imputes = True

    @property
    def sides(self) -> tuple[Side, ...]:  # type: ignore[override]
        return SIDES if self.keep_observed else ("reference",)

    @property
    def averaged(self) -> tuple[Side, ...]:
        return ("reference",)

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.outcome.linear

    @property
    def has_residuals(self) -> bool:
        return self.outcome.weighting is None

    @property
    def terms(self) -> Terms:
        return self.outcome.terms

    @property
    def summary_columns(self) -> dict[str, type]:
        return self.outcome.summary_columns

    def findings(self, fitter: Fitter, responses: Sequence[Response]) -> dict[str, Any]:
        return self.outcome.findings(fitter, responses)

    def options(self) -> dict[str, Any]:
        return self.outcome.options() | {"method": "keep_observed" if self.keep_observed else None}

    @property
    def weighted(self) -> bool:  # type: ignore[override]
        return self.outcome.weighting is not None

    @property
    def weights_by_target(self) -> bool:  # type: ignore[override]
        return self.outcome.weighting == "by response"

    def weight(self, fitter: Fitter, response: Response | None) -> Curve | None:
        if not self.weighted or response is None:
            return None
        return self.outcome.carried(fitter, response)

    def sampling_weight(self, fitter: Fitter, response: Response | None) -> Curve | None:
        return None

    def prediction(self, fitter: Fitter, response: Response) -> Curve:
        return self.outcome.prediction(fitter, response)

    def parts(self, fitter: Fitter, response: Response) -> list[Part]:
        prediction = self.prediction(fitter, response)
        imputed = Part.of("reference", None, prediction)
        if not self.keep_observed:
            return [imputed]
        residuals = Summand("sample", None, Difference(Observed(response), prediction))
        return [imputed, Part(residuals, imputed.size)]

    def coefficients(self, fitter: Fitter, responses: Sequence[Response]) -> list[Coefficients]:
        return [
            Coefficients("outcome", response.name, block)
            for response in responses
            for block in self.outcome.blocks(fitter, response)
        ]

    def review(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        self.outcome.review(fitter, responses)
