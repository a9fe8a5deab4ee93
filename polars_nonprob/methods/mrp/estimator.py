"""Multilevel regression and post-stratification: Σ_reference d m(x), with varying effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_nonprob.data.covariates import require_number
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError
from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.resampled import OwnVariance
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.inference.variance import Variance
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.model import Multilevel
from polars_nonprob.methods.mrp.noise import units_of
from polars_nonprob.methods.mrp.results import MultilevelOptions
from polars_nonprob.methods.mrp.trials import FAULTS
from polars_nonprob.methods.mrp.variance import multilevel_variance
from polars_nonprob.models.curves import Response
from polars_nonprob.options.variance import VarianceMethod
from polars_nonprob.results.report.accounts import Account
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class Mrp(Estimator, OwnVariance):
    """Mass imputation from a multilevel model. `faults` marks rows with impossible trials."""

    outcome: Multilevel
    faults: Variable | None = None
    name = "mrp"
    sides = ("reference",)
    estimate_options = MultilevelOptions

    @property
    def account(self) -> Account:
        """The method in plain words."""
        steps = (
            "A model predicts the targets for each kind of unit in the reference, and small groups "
            "borrow strength from the rest. The estimates average these predictions."
        )
        if self.outcome.known is not None:
            steps += " Those of each area were shifted to match its known result."
        return Account("Multilevel regression and poststratification", steps)

    @property
    def terms(self) -> Terms:
        return self.outcome.all_terms

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        return [WeightedMean.of("reference", None, self.outcome.prediction(solver, response))]

    def solve(self, solver: Solver, responses: Sequence[Response]) -> None:
        data = solver.data
        if self.faults is not None:
            marks = require_number(data.column(self.faults, "sample"), "trials=").moments["sample"]
            if marks.high:
                raise InputError(
                    f"trials: in some rows, {data.targets[0].name!r} {FAULTS[int(marks.high)]}."
                )
        for subject in self.outcome.subjects(data):
            self.outcome.predictor(solver, subject)

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        self.outcome.review(solver, responses)

    def unpredicted(self, estimates: DomainEstimates) -> Floats:
        """About what a domain's mean gains for each unit of the residuals' variance."""
        units = units_of(estimates)
        return over(np.full(units.size, estimates.solution.data.size_known * 1.0), units, 0.0)

    def own_variance(self, method: VarianceMethod) -> Variance:
        return multilevel_variance(method)
