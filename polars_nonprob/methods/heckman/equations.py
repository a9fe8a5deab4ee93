"""The sample-selection model: a probit for selection, then the target's likelihood given it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.special import ndtr

from polars_nonprob.data import recipes
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Reweighting
from polars_nonprob.errors import ConvergenceError, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.heckman import likelihood as heckman_likelihood
from polars_nonprob.models.curves import OfBlock, Values
from polars_nonprob.models.outcome.checks import require_binary, residual_sd
from polars_nonprob.models.outcome.glm import Outcome
from polars_nonprob.models.protocols import Likelihood
from polars_nonprob.models.selection.propensity import Selection, log_chances
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver, furthest

# α at ρ = 0.99, beyond which an estimate counts as lying on the boundary, and where searches end.
_BOUNDARY, _WALL = 2.65, 3.2
_STARTS = (0.0, -1.3, 1.3)
# Half the 95% point of χ² with one degree of freedom.
_RIVAL = 1.92


@dataclass(frozen=True)
class Probit(Selection):
    """Selection whose variance in the sample is the inverse information.

    That allows for the factor 1 − π, which the target's scores must not have: its errors are
    random also in a unit that was sure to be selected.
    """

    posterior = True


@dataclass(frozen=True)
class Thinned:
    """Replicate weights whose changes are scaled by √(1 − π), for the same reason."""

    weights: Reweighting
    index: Block

    def __call__(self, chunk: Chunk) -> Floats:
        scale = np.sqrt(ndtr(-self.index.eta(chunk)))
        return chunk.count + scale * (self.weights(chunk) - chunk.count)


@dataclass(frozen=True)
class Selected(Equations, Likelihood):
    """The scores of the target's likelihood given selection.

    The blocks are the mean's coefficients, α = atanh ρ and, for a Gaussian target, log σ.

    Attributes
    ----------
    constant
        The one column of a scalar parameter.
    index
        The solved probit.
    centre, unit
        A Gaussian target is modelled as (y − centre)/unit, so that all blocks are alike in size.
    """

    plain: Outcome
    constant: Columns
    index: Block
    centre: float
    unit: float
    sides = ("sample",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        scalars = 2 if self.plain.family == "gaussian" else 1
        return (self.plain.columns, *[self.constant] * scalars)

    @property
    def given(self) -> tuple[Block, ...]:
        return (self.index,)

    def terms(self, chunk: Chunk, eta: Sequence[Floats]) -> tuple[Floats, RowTerms]:
        """Each row's log likelihood, and its derivatives."""
        y, alpha = chunk[self.plain.response], eta[1][:, :1]
        alpha = np.where(np.abs(alpha) <= _WALL * (1 + 1e-9), alpha, np.nan)
        if self.plain.family == "binomial":
            return heckman_likelihood.binary(y, eta[0], alpha, eta[2])
        return heckman_likelihood.gaussian(
            (y - self.centre) / self.unit, eta[0], alpha, eta[2][:, :1], eta[3]
        )

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        return self.terms(chunk, eta)[1]

    def setup(self, solver: Solver) -> Setup:
        best = self._peaks(solver)[0]
        units = (1.0, *[None] * (len(self.blocks) - 1))
        return Setup(best.theta, units, solver.data.size["sample"])

    def _peaks(self, solver: Solver) -> list[_Peak]:
        """The likelihood is not concave in ρ, so it is climbed from several. Best first."""

        def climb(full: Solver) -> list[_Peak]:
            peaks: list[_Peak] = []
            for start in self._starts(full):
                if (peak := _climb(self, full, start, peaks)) is not None:
                    peaks.append(peak)
            return sorted(peaks, key=lambda peak: -np.nan_to_num(peak.height, nan=-np.inf))

        return solver.once(("peaks", self), climb)

    def _starts(self, solver: Solver) -> list[Floats]:
        plain = self.plain
        if plain.family == "binomial":
            require_binary(solver, plain.response)
        beta, scalars = solver.attempt(plain).theta[0], []
        if plain.family == "binomial":
            beta = beta / 1.7
        else:
            scalars = [np.log(residual_sd(solver, plain.columns, beta, plain.response) / self.unit)]
            beta = np.append(beta[0] - self.centre, beta[1:]) / self.unit
        return [np.array([*beta, alpha, *scalars]) for alpha in _STARTS]

    def _alpha(self, theta: Floats) -> float:
        return float(theta[self.plain.columns.width])

    def log_likelihood(self, solver: Solver, block: Block) -> tuple[float, int, bool]:
        work = partial(_given_selection, self, solver.solve(self))
        return solver.tables.sample.sum(work), self.spans[-1].stop, self in solver.roots

    def failure(self, solver: Solver, root: Root) -> str:
        opening = f"The sample-selection model of {self.plain.response.name!r}"
        remedy = "Add to selection= a term that predicts it strongly and that outcome= lacks"
        if abs(alpha := self._alpha(self._peaks(solver)[0].theta)) > _BOUNDARY:
            return (
                f"{opening} has no solution: the correlation of the errors tends to "
                f"{np.sign(alpha):+.0f}. The errors may be far from normal, or the sample too "
                f"small to estimate it. {remedy}, transform a skewed target, or use sensitivity() "
                "on an IPW fit."
            )
        return (
            f"{opening} did not converge: its likelihood has no clear maximum in the correlation "
            f"of the errors. {remedy}, or use sensitivity() on an IPW fit."
        )

    def review(self, solver: Solver, root: Root) -> None:
        width, name = self.plain.columns.width, self.plain.response.name
        information = -root.jacobian[0]
        information = information + 1e-12 * information.max() * np.eye(len(information))
        if (
            abs(self._alpha(root.theta[0])) > _BOUNDARY
            or root.drifting[0, width:].any()
            or not 0 < np.linalg.inv(information)[width, width] < 1e4
        ):
            raise ConvergenceError(self.failure(solver, root))
        if (drifting := solver.attempt(self.plain).drifting).any():
            root.drifting[:, :width] = drifting
            warn(
                "separation",
                f"The outcome model of {name!r} is separated in "
                f"{furthest(self.plain, drifting[0] * 1.0)}: the outcomes there are all alike. The "
                "limit of the predictions is used, so these rows add nothing to the standard "
                "error.",
            )
        best, *others = self._peaks(solver)
        if others and best.height - others[0].height < _RIVAL:
            first, second = np.tanh([self._alpha(best.theta), self._alpha(others[0].theta)])
            warn(
                "weak_identification",
                f"The likelihood of {name!r} has its maximum at a correlation of {first:.2f}, and "
                f"is almost as high at {second:.2f}. The intervals do not allow for the second.",
            )


@dataclass(frozen=True)
class _Peak:
    theta: Floats
    height: float


def _expansion(model: Selected, theta: Floats, chunk: Chunk) -> tuple[float, Floats, Floats]:
    """The log likelihood, its gradient and its Hessian."""
    x, width, count = chunk[model.plain.columns], model.plain.columns.width, chunk.count
    eta = [x.times(theta[None, :width]), *theta[width:, None, None], model.index.eta(chunk)]
    value, (scores, slopes) = model.terms(chunk, eta)
    gradient, hessian = np.zeros(theta.size), np.zeros((theta.size, theta.size))
    gradient[:width] = x.gradient(count, scores[0])[0]
    hessian[:width, :width] = x.gram(count, slopes[0, 0])[0]
    for k, place in enumerate(range(width, theta.size), 1):
        gradient[place] = np.vdot(count, scores[k])
        hessian[place, :width] = hessian[:width, place] = x.gradient(count, slopes[0, k])[0]
        hessian[place, width:] = [np.vdot(count, slopes[k, j]) for j in range(1, len(scores))]
    return float(np.vdot(count, value)), gradient, hessian


def _climb(model: Selected, solver: Solver, theta: Floats, known: list[_Peak]) -> _Peak | None:
    """Newton steps with every curvature made negative, shortened until the likelihood rises.

    The result is None if they lead to a `known` peak.
    """
    table, place, waiting = solver.tables.sample, model.plain.columns.width, True
    height, gradient, hessian = table.sum(partial(_expansion, model, theta))
    for _ in range(solver.control.max_iter):
        if not np.isfinite(hessian).all():
            break
        # α waits at first, until the other parameters suit it, so that the climbs stay apart.
        free = np.flatnonzero((np.arange(theta.size) != place) | (not waiting))
        roots, basis = np.linalg.eigh(hessian[np.ix_(free, free)])
        step, least = np.zeros_like(theta), 1e-12 * np.abs(roots).max()
        step[free] = basis @ (basis.T @ gradient[free] / np.maximum(np.abs(roots), least))
        if not waiting and (step @ gradient < 1e-7 or abs(theta[place]) > _WALL - 0.1):
            break
        waiting = waiting and float(step @ gradient) > 0.02 * solver.data.size["sample"]
        room = min(0.5, _WALL - theta[place] * np.sign(step[place]))
        step *= room / max(np.abs(step[place:]).max(), room)
        for _ in range(20):
            found = table.sum(partial(_expansion, model, theta + step))
            if found[0] >= height - 1e-13 * abs(height):
                theta, (height, gradient, hessian) = theta + step, found
                break
            step /= 3
        else:
            break
        if any(abs(theta[place] - p.theta[place]) < 0.1 and height <= p.height for p in known):
            return None
    return _Peak(theta, height)


@dataclass(frozen=True)
class PopulationMean(OfBlock):
    """E(y | x), whether or not the unit is selected."""

    model: Selected = field(compare=False)

    def compute(self, chunk: Chunk) -> Values:
        eta, model = self.block.eta(chunk), self.model
        if model.plain.family == "binomial":
            return Values(ndtr(eta), {self.block: np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)})
        return Values(model.centre + model.unit * eta, {self.block: np.full_like(eta, model.unit)})

    def recipe(self) -> Recipe:
        eta, model = self.block.recipe(), self.model
        if model.plain.family == "binomial":
            return recipes.normal_cdf(eta)
        return model.centre + model.unit * eta


def _given_selection(model: Selected, blocks: tuple[Block, ...], chunk: Chunk) -> float:
    """The log-likelihood of the target, given that its unit was selected."""
    eta = [block.eta(chunk) for block in blocks + model.given]
    each = model.terms(chunk, eta)[0] - log_chances("probit", eta[-1])[0]
    if model.plain.family == "gaussian":
        each = each - np.log(model.unit * np.sqrt(2 * np.pi))
    return float((chunk.count * each).sum())
