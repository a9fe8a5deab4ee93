"""The models of a fit, refitted for an assumed dependence δ of selection on the target.

The reference has no target, so both sets of equations are sums over the sample alone. Each equates
a sum under δ with the same sum under the fitted model, whose root they are at δ = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import OptionError
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import link_terms, residual_terms, weight_terms
from polars_nonprob.models.curves import (
    Curve,
    InversePropensity,
    OfBlock,
    Prediction,
    Response,
    Values,
)
from polars_nonprob.models.outcome.glm import Outcome
from polars_nonprob.models.outcome.model import OutcomeModel
from polars_nonprob.models.selection.model import Propensity, SelectionModel
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class Refit(Equations):
    """Base class: the block `fitted` again, under the dependence δ on `target`."""

    fitted: Block
    target: Number
    dependence: float
    sides = ("sample",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.fitted.columns,)

    @property
    def given(self) -> tuple[Block, ...]:
        return (self.fitted,)

    def setup(self, solver: Solver) -> Setup:
        first = self.fitted.equations
        setup = solver.once(("setup", first), first.setup)
        return Setup(self.fitted.theta[0], setup.units, setup.scale)

    def failure(self, solver: Solver, root: Root) -> str:
        return (
            f"sensitivity(): the models of {self.target.name!r} have no solution for "
            f"dependence={self.dependence:g}, where a few rows would take all the weight. It is "
            f"per unit of the target, whose SD is {self.target.moments['sample'].sd:.4g}: give "
            "values nearer 0."
        )


@dataclass(frozen=True)
class TiltedSelection(Refit):
    """Σ_sample g x (1/π − 1/π₀) = 0, where link(π) = xγ + δ (y − centre) and π₀ is as fitted.

    g is π₀ times the h/x of the fit's own equations. These make Σ_sample g x / π₀ the reference's
    total of g x, which Σ_sample g x / π estimates if δ is true, whether or not π₀ is right.
    """

    method: str
    link: str
    centre: float

    def offset(self, chunk: Chunk) -> Floats:
        """δ (y − centre), which is 0 for those who skipped y."""
        return self.dependence * np.nan_to_num(chunk[self.target] - self.centre)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        weight, slope = weight_terms(self.link, eta[0] + self.offset(chunk))
        before, slope_before = weight_terms(self.link, eta[1])
        g: Any = 1.0
        g_slope: Any = 0.0
        if self.method != "calibrated":
            p, up, down, bend = link_terms(self.link, eta[1])
            g, g_slope = (p, p * up) if self.method == "gee" else (down, down * (bend + down))
        gap = weight - before
        return RowTerms({0: g * gap}, {(0, 0): g * slope, (0, 1): g_slope * gap - g * slope_before})


@dataclass(frozen=True)
class TiltedWeight(OfBlock):
    """1/π under the assumed dependence."""

    def compute(self, chunk: Chunk) -> Values:
        model = self.block.equations
        assert isinstance(model, TiltedSelection)
        weight, slope = weight_terms(model.link, self.block.eta(chunk) + model.offset(chunk))
        return Values(weight, {self.block: slope})


@dataclass(frozen=True)
class TiltedOutcome(Refit):
    """Σ_sample exp(−δ (y − m₀)) (y − m) x = Σ_sample (y − m₀) x, where m₀ is as fitted.

    Under the logit link these weights turn the sample's distribution of y given x into that of
    the units outside it, whose mean m is what keeps the estimate doubly robust. The right side is
    0 unless a penalty has shrunk m₀.
    """

    family: str

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        y = chunk[self.target]
        residual, slope = residual_terms(self.family, eta[0], y)
        before, slope_before = residual_terms(self.family, eta[1], y)
        tilt = np.exp(-self.dependence * before)
        score = tilt * residual
        slopes = {(0, 0): tilt * slope, (0, 1): -(self.dependence * score + 1) * slope_before}
        return RowTerms({0: score - before}, slopes)


def unsupported(model: str) -> OptionError:
    """The error for a model that cannot be refitted."""
    return OptionError(
        f"sensitivity() does not apply to this fit's {model}. It needs ipw or doubly_robust with "
        "method 'mle', 'calibrated' or 'gee' and a GLM, without trim=, learner= or minimize_bias=. "
        "Make such a fit of the same sample."
    )


@dataclass(frozen=True)
class DependentSelection(SelectionModel):
    """A propensity whose link has the further term δ y."""

    base: Propensity
    target: Number
    dependence: float

    def weight(self, solver: Solver, response: Response | None = None) -> Curve:
        base, y = self.base, self.target
        weight = base.weight(solver)
        if type(weight) is not InversePropensity:
            raise unsupported("selection model")
        centre = y.moments["sample"].mean if self.terms.intercept else 0.0
        model = TiltedSelection(weight.block, y, self.dependence, base.method, weight.link, centre)
        return TiltedWeight(solver.solve(model)[0])


@dataclass(frozen=True)
class DependentOutcome(OutcomeModel):
    """A GLM for the units outside the sample."""

    base: OutcomeModel
    dependence: float

    def prediction(self, solver: Solver, response: Response) -> Curve:
        mean = self.base.prediction(solver, response)
        if type(mean) is not Prediction or type(mean.block.equations) is not Outcome:
            raise unsupported("outcome model")
        assert isinstance(response, Number)
        model = TiltedOutcome(mean.block, response, self.dependence, mean.family)
        return Prediction(solver.solve(model)[0], mean.family)


def tiltable(selection: SelectionModel) -> Propensity:
    """The model, if it can be refitted."""
    if not isinstance(selection, Propensity) or selection.method not in (
        "mle",
        "calibrated",
        "gee",
    ):
        raise unsupported("selection model")
    return selection
