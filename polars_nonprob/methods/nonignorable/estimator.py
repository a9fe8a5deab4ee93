"""Estimators under selection that depends on the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polars_nonprob.data.covariates import Number, require_number
from polars_nonprob.data.references import Totals
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.totals import KnownTotals
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, counted, listing, warn
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.resampled import OwnVariance, Resampled, standard_variance
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.inference.variance import Variance
from polars_nonprob.methods.nonignorable import two_sample
from polars_nonprob.methods.nonignorable.adjustments import Adjusted, Empirical, Linear
from polars_nonprob.methods.nonignorable.constraints import at_bound, solve_constraints
from polars_nonprob.methods.nonignorable.identification import (
    Specification,
    kept_columns,
    two_valued,
)
from polars_nonprob.methods.nonignorable.pseudo_population import PseudoPopulation
from polars_nonprob.methods.nonignorable.sample_likelihood import (
    SampleLikelihood,
    Split,
)
from polars_nonprob.models.chaining import column_totals, scalar
from polars_nonprob.models.curves import Curve, InversePropensity, Observed, Response
from polars_nonprob.models.outcome.glm import require_range
from polars_nonprob.models.overlap import review_weights
from polars_nonprob.models.protocols import (
    Coefficients,
    HasCoefficients,
    Propensities,
    Summarised,
    Weights,
)
from polars_nonprob.options.variance import Resampling, VarianceMethod
from polars_nonprob.results.report.accounts import Account
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.rank import estimable, require_levels
from polars_nonprob.solve.solver import Solver

# Constraints hold if they are off by less than this, in standard deviations.
_EXACT = 1e-7


@dataclass(frozen=True)
class Nonignorable(Estimator, Weights, Propensities, HasCoefficients, Summarised, OwnVariance):
    """Weights from a selection model with the target: Kim and Morikawa's method.

    Attributes
    ----------
    kind
        The argument ``estimator``.
    sigma
        The standard deviation of a normal target's residuals, if it is known.
    """

    specification: Specification
    kind: str
    family: str
    sigma: float | None
    name = "nonignorable"
    account = Account(
        "A model of nonignorable selection",
        "A member's chance of being in the sample is modelled from its characteristics and from "
        "the target itself, and the estimates correct for that chance.",
        "A predictor of the target that is not among those of being in the sample is taken to "
        "have no further effect on who joins. The data cannot confirm this, and the intervals do "
        "not allow for its failure.",
    )
    method = "empirical_likelihood"

    @property
    def terms(self) -> Terms:
        return self.specification.constrained

    @property
    def summary_columns(self) -> dict[str, type]:
        return {"instrument_f": float, "constraint_gap": float}

    def options(self) -> dict[str, Any]:
        return {"method": self.method, "link": "logit", "model": self.kind, "family": self.family}

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        strength = self.specification.constraints(solver).geometry.strength
        return {"instrument_f": strength, "constraint_gap": self._gap(solver)}

    def own_variance(self, method: VarianceMethod) -> Variance:
        if isinstance(method, Resampling):
            return Resampled(method, bootstrap=PseudoPopulation)
        return standard_variance(method)

    def drivers(self, solver: Solver) -> list[Number]:
        """The targets that selection depends on."""
        sources = [variable.source for variable in self.specification.drivers]
        found = [y for y in solver.data.targets if y.variable.source in sources]
        return [require_number(y, "a selection model") for y in found]

    def selection(self, solver: Solver) -> Block:
        """The log odds of selection."""
        return solve_constraints(solver, self.specification.constraints(solver))

    def propensity_weight(self, solver: Solver) -> InversePropensity:
        """k = 1/π."""
        return InversePropensity(self.selection(solver), "logit")

    def outcome(self, solver: Solver) -> tuple[Block, ...]:
        """The population's outcome model: β, and σ for a normal target."""
        (target,), terms = self.drivers(solver), self.specification
        level, slope = kept_columns(solver, terms.covariates), kept_columns(solver, terms.modifiers)
        odds = solver.solve(Split(level, slope, target, self.selection(solver)))
        spread = scalar(solver) if self.family == "gaussian" else None
        columns = kept_columns(solver, terms.outcome)
        return solver.solve(SampleLikelihood(columns, spread, target, odds, self.sigma))

    def sampling_weight(self, solver: Solver, response: Response | None) -> Curve:
        return self.propensity_weight(solver)

    def inverse_propensity(self, solver: Solver, response: Response | None) -> Curve:
        return self.propensity_weight(solver)

    def weight(self, solver: Solver, response: Response | None) -> Curve:
        if self.kind == "hajek":
            return self.propensity_weight(solver)
        selection, columns = self.selection(solver), self.specification.constraints(solver).columns
        if self.kind in ("ei", "population"):
            return Adjusted(solver.solve(Linear(scalar(solver), selection, 1.0)))
        if self.kind == "greg" or self.method == "sample_likelihood":
            return Adjusted(solver.solve(Linear(columns, selection, 0.0)))
        empirical = Empirical(columns, selection, scalar(solver), _rate(solver))
        return Adjusted(solver.solve(empirical))

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        return [WeightedMean.of("sample", self.weight(solver, response), Observed(response))]

    def solve(self, solver: Solver, responses: Sequence[Response]) -> None:
        solver.once(("checked", self), self._check)
        super().solve(solver, responses)

    def _check(self, full: Solver) -> None:
        for y in self.drivers(full):
            if self.family == "binomial":
                require_range(full, y, "binomial")
                moments = y.moments["sample"]
                if not (two_valued(y) and {moments.low, moments.high} <= {0.0, 1.0}):
                    raise InputError(
                        f"With family='binomial', the target {y.name!r} must be 0 or 1, but it "
                        "has values in between. Recode it, or use family='gaussian'."
                    )
        if full.data.size["sample"] >= full.data.size["reference"] * (1 - 1e-9):
            raise InputError(
                "The sample is as large as the population, so there is no selection to model. "
                "Check the reference, or use the sample's own mean."
            )

    def coefficients(self, solver: Solver, responses: Sequence[Response]) -> list[Coefficients]:
        return [Coefficients("selection", None, self.selection(solver))]

    def _gap(self, full: Solver) -> float | None:
        """The Mahalanobis distance between the means under 1/π and the reference's."""
        equations = self.specification.constraints(full)
        left = full.roots[equations].value[0, equations.spans[1]] / full.data.size["reference"]
        return float(np.linalg.norm(left @ equations.geometry.instruments))

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        gap = self._gap(solver)
        if gap is not None and gap > max(_EXACT, 10 * solver.control.tol):
            warn(
                "imbalance",
                "The constraints have no exact solution, so the nearest is used: weighted by "
                f"1/propensity, the outcome terms miss the reference's means by {gap:.2g} "
                f"standard deviations. {self._why_inexact(solver)}",
            )
        review_weights(solver, self.weight(solver, None), on_reference=False)

    def _why_inexact(self, full: Solver) -> str:
        equations = self.specification.constraints(full)
        geometry, names = equations.geometry, equations.selection.names
        if (held := at_bound(geometry, self.selection(full).theta[0])).any():
            return (
                f"The coefficient of {listing(names[k] for k in np.flatnonzero(held))} tends to "
                "infinity, and stopped at its bound: at one end of the target, everyone seems to "
                "have joined. If that is not plausible, neither is the estimate. Replicates "
                "understate the variance here, so use variance='analytic'."
            )
        if surplus := equations.columns.width - equations.selection.width:
            return (
                f"That is to be expected with {counted(surplus, 'constraint')} more than the "
                "selection model has coefficients. If the gap is large, move a term of outcome "
                "into selection too."
            )
        return (
            "No dependence on the target explains the reference's totals, so the estimate is "
            "not to be trusted. Check the totals, and which terms belong in selection."
        )


@dataclass(frozen=True)
class Joint(Nonignorable):
    """Weights from the two-sample likelihood.

    Attributes
    ----------
    base
        The survey's weight.
    """

    base: Variable
    response: Terms | None
    totals: Totals | None = field(compare=False)
    method = "two_sample"

    def _equations(self, full: Solver) -> two_sample.TwoSample:
        constraints, nonresponse = self.specification.constraints(full), None
        if self.response is not None and self.totals is not None:
            layout, known = full.data.layout(self.response), KnownTotals(self.totals)
            if known.stated_size is None:
                raise InputError(
                    "totals= needs the population's size, which the weights of a survey's "
                    "respondents do not give. Give it as size= of the totals."
                )
            require_levels(layout, "response model", both_ways=True)
            columns = estimable(full, layout, "response model")
            known.add(layout)
            totals = column_totals(known.table, columns)
            nonresponse = two_sample.Nonresponse(columns, tuple(totals.tolist()))
        base = require_number(full.data.column(self.base, "reference"), "a weight")
        return two_sample.TwoSample(constraints, scalar(full), base, _rate(full), nonresponse)

    def _blocks(self, solver: Solver) -> tuple[Block, ...]:
        return solver.solve(solver.once(("equations", self), self._equations))

    def selection(self, solver: Solver) -> Block:
        return self._blocks(solver)[two_sample.SELECTION]

    def weight(self, solver: Solver, response: Response | None) -> Curve:
        if self.kind == "hajek":
            return self.propensity_weight(solver)
        return Adjusted(self._blocks(solver))

    def coefficients(self, solver: Solver, responses: Sequence[Response]) -> list[Coefficients]:
        found = super().coefficients(solver, responses)
        if self.response is not None:
            found.append(Coefficients("response", None, self._blocks(solver)[two_sample.RESPONSE]))
        return found

    def _gap(self, full: Solver) -> None:
        return None


def _rate(solver: Solver) -> float:
    return solver.data.size["sample"] / solver.data.size["reference"]
