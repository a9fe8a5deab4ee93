"""Given weights: Σ_sample w y."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from polars_nonprob.data.covariates import Number, require_number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Side, Variable
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.chaining import Scaled, scalar
from polars_nonprob.models.curves import Curve, Observed, Prediction, Product, Response, Values
from polars_nonprob.models.overlap import summarise
from polars_nonprob.models.protocols import Summarised, Weights
from polars_nonprob.results.report.accounts import Account
from polars_nonprob.solve.equations import Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class _Positive(Curve):
    """1 where a weight is above 0."""

    weights: Number

    def compute(self, chunk: Chunk) -> Values:
        return Values((chunk[self.weights] > 0) * 1.0, {})


@dataclass(frozen=True)
class _Rescaling(Equations):
    """Σ k w = N. Solving for k, near 1, takes the noise of the weights' sum out of totals."""

    one: Columns
    weight: Curve
    size: float
    sides: ClassVar[tuple[Side, ...]] = ("sample",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.one,)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        w = self.weight.at(chunk).value
        return RowTerms({0: -w * eta[0]}, {(0, 0): -w * np.ones_like(eta[0])})

    def prior(self, theta: Floats) -> tuple[Floats, Floats]:
        return np.full_like(theta, self.size), np.zeros((len(theta), 1, 1))

    def setup(self, solver: Solver) -> Setup:
        return Setup(np.ones(1), (1.0,), self.size)

    def failure(self, solver: Solver, root: Root) -> str:
        return "The weights cannot be scaled to pop_size. Multiply them yourself, and leave it out."


@dataclass(frozen=True)
class GivenWeighting(Estimator, Weights, Summarised):
    """A column of weights, which count as fixed."""

    weights: Variable
    name = "weighted"
    account = Account(
        "Given weights",
        "The data came with their weights, which are used as they are and count as fixed.",
        "The weights are taken to make the sample represent the population. The intervals do not "
        "allow for any bias that they leave, nor for how they were made.",
    )

    @property
    def terms(self) -> Terms:
        return Terms((), intercept=True)

    def _number(self, solver: Solver) -> Number:
        return require_number(solver.data.column(self.weights, "sample"), "weights=")

    def weight(self, solver: Solver, response: Response | None) -> Curve:
        given, size = Observed(self._number(solver)), solver.data.size["reference"]
        if abs((scale := size / summarise(solver, given).total) - 1) < 1e-10:
            return given
        scaled = Scaled(given, scale)
        (block,) = solver.solve(_Rescaling(scalar(solver), scaled, size))
        return Product(Prediction(block, "gaussian"), scaled)

    def counted(self, solver: Solver) -> Curve | None:
        number = self._number(solver)
        return None if number.moments["sample"].low > 0 else _Positive(number)

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        return [WeightedMean.of("sample", self.weight(solver, None), Observed(response))]

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        return {"reference": None}
