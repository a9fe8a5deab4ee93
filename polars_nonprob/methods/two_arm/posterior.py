"""The posterior of the hierarchical two-arm model: its draws, and the weights that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import expit

from polars_nonprob.caching import cached_property
from polars_nonprob.data.covariates import Number
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import ConvergenceError, InputError, listing
from polars_nonprob.inference.design_variance import DesignVariance
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.two_arm import sampler
from polars_nonprob.methods.two_arm.cells import Cells, stack
from polars_nonprob.methods.two_arm.columns import model_columns
from polars_nonprob.methods.two_arm.density import MODELS, Density
from polars_nonprob.methods.two_arm.kernels import INVERSE, REFERENCE, SAMPLE
from polars_nonprob.methods.two_arm.scores import OWN, SURVEY, Scores
from polars_nonprob.methods.two_arm.weights import Chance, PosteriorWeight, Threshold
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver

_Slopes = dict[Block, float] | None
# Each row's propensity is summarised over at most this many draws.
_SUMMARISED = 1000
# The normal model of the survey's weights gives way if it misses a total by this share.
_MISFIT = 0.05


@dataclass(frozen=True)
class Model:
    """The user's model. `design_weight` is the survey's weight, under the exact likelihood."""

    terms: Terms
    varying: Terms | None
    smooth: bool
    likelihood: str
    survey_model: str
    adjust: bool
    threshold: float | None
    design_weight: Variable | None


class Posterior:
    """Samples the model. Draws are counted chain after chain.

    Attributes
    ----------
    values : (chains, draws, parameters)
        Each model's coefficients and then the scales, adjusted for the design if that was asked.
    misfit
        How far the modelled survey weights miss the total of each linear column.
    scatter
        For the sample and the survey, the covariance of its total of the propensity's scores.

    Parameters
    ----------
    linearised
        The number of draws behind the weights' part in the sandwich, or 0 if they have none.
    """

    def __init__(
        self, solver: Solver, model: Model, sampling: sampler.Sampling, linearised: int
    ) -> None:
        data, seed = solver.data, solver.control.seed
        self.columns = columns = model_columns(solver, model.terms, model.varying, model.smooth)
        self.design_weight = None
        if model.design_weight is not None:
            found = data.column(model.design_weight, "reference")
            assert isinstance(found, Number)
            self.design_weight = found
        cells = stack(solver, columns, model.likelihood, self.design_weight)
        if model.threshold is not None and not cells.modelled:
            raise InputError(
                f"threshold={model.threshold!r} does not apply: the survey's weights are all "
                "equal, so no row has a lower inclusion probability than another. Leave it out."
            )
        density = self._density(cells, model, data.size["sample"] / data.size["reference"])
        cells = density.cells
        size = 40 * sampling.chains * (sampling.draws + sampling.warmup) * density.start.size
        require_memory(size, "two_arm()", "take fewer draws or chains")
        self.modelled, self.normal = cells.modelled, cells.normal
        self.scales = density.priors.scales
        self.values, self.diverged = sampler.sample(density, sampling, seed)
        self.mixing = sampler.mixing(self._for_user(self.values))
        self.threshold: Threshold | None = None
        self._require_bounded(solver, model.likelihood)
        self.misfit = np.zeros(0)
        if self.modelled:
            self.misfit = density.misfit(self.flat.mean(axis=0), columns.parts[0].width)
        slopes = self._linearise(solver, density, linearised) if linearised else (None, None)
        *self.scatter, implied = self._scatter(solver, cells)
        self.random_survey = model.likelihood == "exact" or model.adjust
        if self.modelled != self.normal or (model.likelihood != "exact" and model.adjust):
            self._adjust(self.scatter[1] - implied, seed)
        self.unthresholded = self.weight_over(self.spaced(_SUMMARISED), slopes)
        own, survey = self.unthresholded.own, self.unthresholded.survey
        if model.threshold is not None:
            assert survey is not None and self.design_weight is not None
            work = partial(_chances, survey, self.design_weight)
            chances, rows = solver.tables.reference.gather(work)
            least = np.quantile(chances, model.threshold, weights=rows, method="inverted_cdf")
            self.threshold = Threshold(survey, float(least))
        self.weight = PosteriorWeight(own, survey, self.threshold)

    def _density(self, cells: Cells, model: Model, share: float) -> Density:
        groups, width = self.columns.groups, self.columns.parts[0].width
        if not cells.modelled or model.survey_model != "logistic":
            density = Density.of(cells, groups, share)
            if not cells.modelled or model.survey_model == "normal":
                return density
            if np.abs(density.misfit(density.parameters(density.start), width)).max() < _MISFIT:
                return density
        return Density.of(replace(cells, dispersion=1.0), groups, share)

    def _linearise(self, solver: Solver, density: Density, count: int) -> tuple[_Slopes, _Slopes]:
        """The slopes of the logits of π and of ρ, in blocks that the sandwich can use."""
        cells, mean, size = density.cells, self.flat.mean(axis=0), density.priors.centre.size
        scores = Scores(
            self.columns.parts,
            1 + self.modelled + self.normal,
            cells.clw,
            self.design_weight,
            1.0 if self.modelled else 1 / cells.amounts[0, INVERSE],
            cells.dispersion,
        )
        theta = np.append(mean[:size], mean[-1]) if self.normal else mean[:size]
        blocks = scores.at_mean(solver, theta, density.priors, self.spaced(count)[:, size:])
        pairs = list(zip(blocks, scores.roles, strict=True))
        own = {block: 1.0 for block, role in pairs if role == OWN}
        return own, {b: 1.0 if role == SURVEY else -mean[-1] for b, role in pairs if role != OWN}

    def _require_bounded(self, solver: Solver, likelihood: str) -> None:
        """Where the likelihood has no maximum, only the priors stop the coefficients."""
        chance = self.weight_over(self.spaced(50)).own
        least = min(solver.tables.sample.map(partial(_least, chance)))
        if not least * solver.data.size["reference"] > 0.1:
            raise ConvergenceError(
                f"likelihood={likelihood!r} has no usable posterior: a sample row has the "
                f"propensity {least:.3g}, and would stand for over ten times the population. This "
                "happens where the sample has rows and the reference few or none. Use "
                "smooth=False, fewer terms or another likelihood."
            )

    def describe_misfit(self) -> str | None:
        """Say which totals the modelled survey weights miss by much, if any."""
        misfit, names = np.abs(self.misfit), self.columns.parts[0].names
        if not (missed := [names[k] for k in np.argsort(-misfit) if misfit[k] > 2 * _MISFIT]):
            return None
        return (
            "The model of the survey's inclusion probabilities does not fit: its weights miss the "
            f"survey's own totals of {listing(missed)} by up to {misfit.max():,.0%}."
        )

    @property
    def flat(self) -> Floats:
        """The (draws, parameters) values of all chains."""
        return self.values.reshape(-1, self.values.shape[2])

    def spaced(self, count: int) -> Floats:
        """At most `count` draws, evenly spaced over the chains."""
        total = len(self.flat)
        return self.flat[np.linspace(0, total - 1, min(count, total)).round().astype(int)]

    def weight_over(
        self, draws: Floats, slopes: tuple[_Slopes, _Slopes] = (None, None)
    ) -> PosteriorWeight:
        """The inverse of the mean propensity over some (draws, parameters) values."""
        width, survey = self.columns.width, None
        if self.modelled:
            theta = draws[:, width : 2 * width].copy()
            theta[:, 0] -= self.normal * draws[:, -1] ** 2 / 2
            survey = Chance(self.columns, theta, slopes[1])
        return PosteriorWeight(
            Chance(self.columns, draws[:, :width].copy(), slopes[0]), survey, self.threshold
        )

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        """The model and the name of each parameter that users see. The scales come last."""
        names = self.columns.for_user()[0]
        coefficients = [(model, name) for model in MODELS[: 1 + self.modelled] for name in names]
        return coefficients + [(scale.model, scale.name) for scale in self.scales]

    @cached_property
    def shown(self) -> Floats:
        """`values` with the coefficients on the user's scale, to go with `labels`."""
        return self._for_user(self.values)

    def _for_user(self, values: Floats) -> Floats:
        matrix, width = self.columns.for_user()[1], self.columns.width
        *arms, scales = np.split(values, width * np.arange(1, 2 + self.modelled), axis=2)
        return np.concatenate([*(arm @ matrix.T for arm in arms), scales], axis=2)

    def _scatter(self, solver: Solver, cells: Cells) -> tuple[Floats, Floats, Floats]:
        """`scatter`, and what the likelihood itself takes the survey's to be."""
        mean, width, design = self.flat.mean(axis=0), self.columns.width, solver.data.base.design
        phi = self.normal * mean[-1]
        own, other = cells.chances(mean[: width * (1 + self.modelled)], phi)
        scores = (1.0, 0.0) if cells.clw else (1 - own) * np.array([other, own]) / (own + other)
        of_sample = cells.gram(cells.amounts[:, SAMPLE] * (1 - own) * scores[0] ** 2)
        implied = cells.gram(cells.amounts[:, REFERENCE] * scores[1] ** 2)
        if design is None:
            return of_sample, np.zeros_like(of_sample), implied
        x = sparse.vstack(list(solver.tables.reference.map(self.columns.matrix)), "csr")
        own, other = expit(x @ mean[:width]), other[0]
        if self.modelled:
            other = expit(x @ mean[width : 2 * width] - phi**2 / 2)
        score = own if cells.clw else own * (1 - own) * other / (own + other)
        variance = DesignVariance(design)
        totals = variance.rows @ (x * score[:, None])
        return of_sample, (totals.T @ (totals * variance.signs[:, None])).toarray(), implied

    def _adjust(self, missing: Floats, seed: int) -> None:
        """Add the variance of the survey's scores that a pseudo-posterior leaves out.

        An error e in their total moves the coefficients by Σ e, where Σ is their covariance.
        """
        width = self.columns.width
        root = _root(np.atleast_2d(np.cov(self.flat[:, :width].T)))
        noise = np.random.default_rng([seed, 1]).standard_normal((*self.diverged.shape, width))
        self.values[:, :, :width] += noise @ _root(root @ missing @ root) @ root

    def reference_share(self, draws: Floats, estimates: Floats) -> Floats:
        """The survey's share in the variance of (draws, ...) estimates over these draws.

        An estimate's covariance with the coefficients is its slope in the total of the scores.
        """
        theta = draws[:, : self.columns.width]
        slope = (theta - theta.mean(axis=0)).T @ estimates.reshape(len(draws), -1)
        sample, survey = ((slope * (matrix @ slope)).sum(axis=0) for matrix in self.scatter)
        share = np.nan_to_num(self.random_survey * survey / (sample + survey))
        return np.clip(share, 0, 1).reshape(estimates.shape[1:])


def _root(matrix: Floats) -> Floats:
    """The symmetric square root of a symmetric matrix's positive part."""
    strengths, axes = np.linalg.eigh(matrix)
    return (axes * np.sqrt(np.where(strengths > 1e-12 * abs(strengths[-1]), strengths, 0))) @ axes.T


def _least(chance: Chance, chunk: Chunk) -> float:
    return float(chunk[chance].min())


def _chances(survey: Chance, design_weight: Number, chunk: Chunk) -> tuple[Floats, Floats]:
    return chunk[survey][0], np.round(chunk.count / chunk[design_weight])[0]
