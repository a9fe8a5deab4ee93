"""Inverse probability weighting: Σ_sample y / π."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.terms import Terms
from polars_nonprob.estimators.base import Coefficients, Estimator
from polars_nonprob.inference.sums import Part
from polars_nonprob.models.curves import Curve, Observed, Response
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.selection import SelectionModel


@dataclass(frozen=True)
class Ipw(Estimator):
    """Weights from a selection model, shared by all targets."""

    selection: SelectionModel
    name = "ipw"
    weighted = has_propensity = True

    @property
    def terms(self) -> Terms:
        return self.selection.terms

    @property
    def summary_columns(self) -> dict[str, type]:
        return self.selection.summary_columns

    def findings(self, fitter: Fitter, responses: Sequence[Response]) -> dict[str, Any]:
        return self.selection.findings(fitter)

    def inverse_propensity(self, fitter: Fitter, response: Response | None) -> Curve:
        return self.selection.inverse_propensity(fitter)

    def options(self) -> dict[str, Any]:
        return self.selection.options()

    def weight(self, fitter: Fitter, response: Response | None) -> Curve:
        return self.selection.weight(fitter)

    def parts(self, fitter: Fitter, response: Response) -> list[Part]:
        return [Part.of("sample", self.weight(fitter, response), Observed(response))]

    def coefficients(self, fitter: Fitter, responses: Sequence[Response]) -> list[Coefficients]:
        return [Coefficients("selection", None, block) for block in self.selection.blocks(fitter)]

    def review(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        self.selection.review(fitter)
