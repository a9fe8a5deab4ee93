"""Heckman's estimator: Σ_reference d E(y | x), from a model that corrects for selection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.covariates import Factor, Number
from polars_nonprob.data.layout import Slot
from polars_nonprob.data.terms import Terms
from polars_nonprob.errors import warn
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.methods.heckman.equations import PopulationMean, Probit, Selected, Thinned
from polars_nonprob.models.chaining import scalar
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.models.outcome.glm import Outcome, response_moments
from polars_nonprob.models.outcome.model import Glm
from polars_nonprob.models.protocols import (
    Coefficients,
    HasCoefficients,
    Predictions,
    Summarised,
)
from polars_nonprob.models.selection.model import Propensity
from polars_nonprob.results.report.accounts import Account
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver

# The excluded terms' Wald statistic should exceed its degrees of freedom by this much.
_WEAK = 10.0


@dataclass(frozen=True)
class Heckman(Estimator, Predictions, HasCoefficients, Summarised):
    """One probit for selection, and for each response a model whose errors correlate with it.

    Attributes
    ----------
    fpc
        Whether replicates give the probit the factor 1 − π.
    """

    selection: Terms
    outcome: Terms
    family: str
    fpc: bool
    name = "heckman"
    account = Account(
        "Heckman's selection model",
        "Joining the sample and the targets are modelled together, so that joining may depend on "
        "the targets themselves. The estimates average the model's predictions over the "
        "reference.",
        "The errors of the two models are taken to be jointly normal, and a predictor of being in "
        "the sample that is not among those of the targets is taken to have no effect on them. "
        "The data cannot confirm this, and the intervals do not allow for its failure.",
    )
    sides = ("reference",)

    @property
    def terms(self) -> Terms:
        return self.selection

    @property
    def predictors(self) -> Terms:
        return self.outcome

    def options(self) -> dict[str, Any]:
        return {"method": "mle", "link": "probit", "model": "heckman", "family": self.family}

    def index(self, solver: Solver) -> Block:
        """The solved probit."""
        probit = Probit(
            Propensity(self.selection, "mle", "probit").columns(solver), "mle", "probit"
        )

        def solve() -> Block:
            tables = solver.tables
            if self.fpc and tables.sample.reweighting is not None:
                thinned = Thinned(tables.sample.reweighting, self.index(solver.full))
                tables = replace(tables, sample=tables.sample.reweighted(thinned))
            with solver.holding(lambda: tables):
                return solver.solve(probit)[0]

        return solver.memo(("index", probit), solve)

    def indexes(self, solver: Solver, responses: Sequence[Response]) -> list[Coefficients]:
        """The probit of the sample, and for each response with skips that of who answered."""
        own = {y.name if y.answers else None: solver.among(y) for y in responses} or {None: solver}
        return [Coefficients("selection", name, self.index(of)) for name, of in own.items()]

    def model(self, solver: Solver, response: Response) -> Selected:
        """The equations of a response."""
        solver = solver.among(response)
        index, columns = (
            self.index(solver),
            Glm(self.outcome, self.family).columns(solver, response),
        )
        constant = scalar(solver)
        # The levels of a proportion are binary, whatever the targets are.
        if self.family == "binomial" or not isinstance(response, Number):
            return Selected(Outcome(columns, response, "binomial"), constant, index, 0.0, 1.0)
        y = response_moments(solver, response)
        centre = y.mean if self.outcome.intercept else 0.0
        return Selected(
            Outcome(columns, response, "gaussian"), constant, index, centre, y.sd or 1.0
        )

    def prediction(self, solver: Solver, response: Response) -> Curve:
        model = self.model(solver, response)
        return PopulationMean(solver.solve(model)[0], model)

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        return [WeightedMean.of("reference", None, self.prediction(solver, response))]

    def coefficients(self, solver: Solver, responses: Sequence[Response]) -> list[Coefficients]:
        return self.indexes(solver, responses) + [
            Coefficients("outcome", y.name, solver.solve(self.model(solver, y))[0])
            for y in responses
        ]

    def solve(self, solver: Solver, responses: Sequence[Response]) -> None:
        # This warning comes first, because it also explains a failure of the outcome models.
        solver.data.require_size("heckman()")
        solver.once(("exclusion", self), self._review_exclusion)
        super().solve(solver, responses)

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        Glm(self.outcome, self.family).review(solver, responses)

    def _review_exclusion(self, solver: Solver) -> None:
        """Warn unless selection depends clearly on a column that the outcome model lacks."""
        index = self.index(solver)
        shared = {root for variable in self.outcome.variables for root in variable.roots}
        slots = [index.columns.layout.columns[k][0] for k in index.columns.positions]
        excluded = np.flatnonzero(list(map(partial(_uses_other, shared), slots)))
        consequence = (
            "The correlation of the errors then rests on their normality alone, and the estimate "
            "may be far off. Add to selection= a term that affects who joins, but not the target."
        )
        if not excluded.size:
            warn(
                "weak_identification",
                "There is no exclusion restriction: every column in selection= is also in "
                f"outcome=. {consequence}",
            )
            return
        covariance = np.linalg.pinv(-solver.roots[index.equations].jacobian[0], hermitian=True)
        gamma = index.theta[0, excluded]
        wald = gamma @ np.linalg.pinv(covariance[np.ix_(excluded, excluded)]) @ gamma
        if wald < excluded.size + _WEAK:
            warn(
                "weak_identification",
                "The exclusion restriction is weak: the columns that only selection= has hardly "
                f"predict it (χ² = {wald:.1f}, df = {excluded.size}). {consequence}",
            )


def _uses_other(roots: set[str], slot: Slot) -> bool:
    variables = (p.variable if isinstance(p, Factor) else p.number.variable for p in slot.parts)
    return any(root not in roots for variable in variables for root in variable.roots)
