"""Multilevel regression and post-stratification: Σ_reference d m(x), with varying intercepts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from polars_nonprob.data.terms import Terms
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.resampled import OwnVariance
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.inference.variance import Variance
from polars_nonprob.methods.mrp.model import Multilevel
from polars_nonprob.methods.mrp.variance import multilevel_variance
from polars_nonprob.models.curves import Response
from polars_nonprob.options.variance import VarianceMethod
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class Mrp(Estimator, OwnVariance):
    """Mass imputation from a multilevel model."""

    outcome: Multilevel
    name = "mrp"
    sides = ("reference",)

    @property
    def terms(self) -> Terms:
        return self.outcome.terms.union(self.outcome.varying)

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        return [WeightedMean.of("reference", None, self.outcome.prediction(solver, response))]

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        self.outcome.review(solver, responses)

    def own_variance(self, method: VarianceMethod) -> Variance:
        return multilevel_variance(method)
