"""A fit once its sources have been read and its models solved."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from polars_nonprob.data.covariates import Number, require_number
from polars_nonprob.data.dataset import Dataset, View
from polars_nonprob.data.size import size_unknown
from polars_nonprob.errors import listing, warn
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.sandwich import Sandwich
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.models.overlap import summarise
from polars_nonprob.models.protocols import (
    Coefficients,
    HasCoefficients,
    Predictions,
    Propensities,
    Weights,
    offered,
    offering,
)
from polars_nonprob.options.variance import Resampling
from polars_nonprob.solve.solver import Control, Solver

_Value = TypeVar("_Value")


class Solution:
    """The sources as read, and the models as solved.

    Attributes
    ----------
    responses
        The numeric targets. Text targets get their models when a proportion asks for them.
    roots
        Where the solver stopped in the fit's own models.
    """

    def __init__(self, data: Dataset, estimator: Estimator, control: Control) -> None:
        self.data, self.options, self.solver = data, data.inputs.options, Solver(data, control)
        self._take(estimator, [y for y in data.targets if isinstance(y, Number)])
        if isinstance(self.options.variance, Resampling):
            data.recognise_rows()
        if self.weights and self.weights.by_target and self.propensities:
            self.numbers("this estimator")
        estimator.solve(self.solver, self.responses)
        estimator.review(self.solver, self.responses)
        self.roots = list(self.solver.roots.values())

    def _take(self, estimator: Estimator, responses: list[Number]) -> None:
        self.estimator, self.responses = estimator, responses
        self.weights = offered(estimator, Weights)
        self.propensities = offered(estimator, Propensities)
        self.predictions = offered(estimator, Predictions)
        self._kept: dict[Hashable, Any] = {}

    def under(self, estimator: Estimator, responses: list[Number]) -> Solution:
        """Another estimator on the same rows and fitted models. Its replicates are its own."""
        twin = copy.copy(self)
        twin._take(estimator, responses)
        return twin

    def kept(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Compute something once for this estimator."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def numbers(self, purpose: str) -> list[Number]:
        """All targets, which must be numeric."""
        return [require_number(target, purpose) for target in self.data.targets]

    @property
    def first(self) -> Number | None:
        """The target whose weights stand for the fit's."""
        return self.responses[0] if self.responses else None

    @property
    def weight(self) -> Curve | None:
        """The weight of a sample unit, if there is one."""
        return self.weights.weight(self.solver, self.first) if self.weights else None

    @property
    def inverse_propensity(self) -> Curve | None:
        """1/π, if there is one."""
        model = self.propensities
        return model.inverse_propensity(self.solver, self.first) if model else None

    def weight_unit(self, *, mean: bool = False) -> float:
        """What weights are shown in: their mean, if so asked or if they have no scale."""
        if (weight := self.weight) is None or (self.data.counts_units and not mean):
            return 1.0
        return summarise(self.solver, weight).moments.mean

    def require_totals(self, result: str) -> None:
        """Fail if totals have no scale, and warn where they are not of those who answered."""
        if not self.data.counts_units:
            raise size_unknown(result, "estimate means")
        skipped = [y.name for y in self.responses if y.answers is not None]
        if skipped and "reference" in self.estimator.sides:
            warn(
                "imputed_skips",
                f"An outcome model imputes {listing(skipped)} to those who skipped it too, so the "
                "total is of the whole population. For a question that applies only to some, fill "
                "its nulls with 0.",
            )

    def sampling_weight(self, response: Response | None) -> Curve | None:
        """The weight behind the variance's factor 1 − π, if there is one."""
        return self.weights.sampling_weight(self.solver, response) if self.weights else None

    def weight_behind(self, response: Response) -> Curve | None:
        """That weight for any response: its own if each has one, and otherwise the fit's."""
        own = self.weights is not None and self.weights.by_target
        return self.sampling_weight(response if own else self.first or response)

    def prediction(self, response: Response) -> Curve:
        """The imputed value. The fit must have predictions."""
        assert self.predictions is not None
        return self.predictions.prediction(self.solver, response)

    def coefficients(self, solver: Solver) -> list[Coefficients]:
        """The solved blocks of the full fit, or of some replicates."""
        models = offering(self.estimator, HasCoefficients)
        return [found for model in models for found in model.coefficients(solver, self.responses)]

    def sandwich(self, view: View) -> Sandwich:
        """The linearisation on the tables of `view`."""
        if view.readings != self.data.base.readings:
            return Sandwich(self.solver, view)
        return self.solver.memo("sandwich", lambda: Sandwich(self.solver, view))
