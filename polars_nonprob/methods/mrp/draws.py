"""Draws of the estimates by domain.

Normal draws of the coefficients, and of a survey's weights, move all estimates together. Each is
then given the mean and the standard error that the fit reports, on a scale that keeps it in range.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit

from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.design import Design
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.variables import Frame, gathered, side_by_side
from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.design_variance import DesignVariance
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Each, Estimation
from polars_nonprob.inference.sums import Linearised
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.cells import adding
from polars_nonprob.methods.mrp.dependence import alike, few, shared
from polars_nonprob.methods.mrp.fitting import Fitted
from polars_nonprob.methods.mrp.logit_normal import matched
from polars_nonprob.methods.mrp.noise import noise_of
from polars_nonprob.methods.mrp.posterior import MOST_HELD
from polars_nonprob.methods.mrp.results import MultilevelOptions, multilevel
from polars_nonprob.methods.mrp.slopes import slopes_of, survey_effects
from polars_nonprob.models.curves import Indicator, Response
from polars_nonprob.options.variance import Resampling, corrects
from polars_nonprob.results.estimates.frames import by_schema, sample_variable

# From this many draws on, they show what scaling the shares does to their moments.
_ENOUGH_DRAWS = 30


def draws(asked: MultilevelOptions, count: int) -> Frame:
    """The frame of `MrpFit.draws`."""
    analysis, labels = asked.analysis, dict[str, Any](target=pl.String)
    targets, variables = analysis.inputs.targets, []
    if multilevel(analysis).joint:
        variables = [sample_variable(analysis, t.name, "target", "factor") for t in targets]
        types = {v.dtype(analysis.inputs.schemas["sample"], "sample") for v in variables}
        labels["level"] = types.pop() if len(types) == 1 else pl.String
    by = by_schema(analysis, asked.grouping, ["draw", *labels, "estimate"])

    def build(solution: Solution) -> pl.DataFrame:
        estimates = DomainEstimates(solution, asked.grouping, variables)
        factors = [column for column in estimates.columns if isinstance(column, Factor)]
        groups: list[list[Response]] = [
            [Indicator(f, k) for k in range(len(f.labels))] for f in factors
        ]
        groups = groups or [[y] for y in solution.numbers("draws()")]
        size = 64 * count * estimates.domains.count * sum(map(len, groups))
        require_memory(size, "draws()", "ask for fewer with n=")
        values = _drawn(asked, estimates, groups, count).transpose(2, 1, 0)
        draw, domain, place = (index.ravel() for index in np.indices(values.shape, np.uint32))
        names = [t.name for t, group in zip(targets, groups, strict=True) for _ in group]
        own = [pl.Series("target", names)]
        if factors:
            own.append(
                pl.concat([f.series("sample", labels["level"]).alias("level") for f in factors])
                if labels["level"] != pl.String
                else pl.Series("level", [name for f in factors for name in f.labels])
            )
        return side_by_side(
            [
                pl.Series("draw", draw + 1),
                *(gathered(column, domain) for column in estimates.domains.frame(by)),
                *(column.gather(place) for column in own),
                pl.Series("estimate", values.ravel()),
            ]
        )

    return analysis.frame({"draw": pl.Int64, **by, **labels, "estimate": pl.Float64}, build)


class _Group(NamedTuple):
    """A target's responses, their model's family, and where the values that are drawn lie."""

    responses: list[Response]
    family: str
    span: slice


@dataclass(frozen=True)
class _Drawn:
    """The means, but for ordered levels the shares up to each, which move with one predictor."""

    groups: list[_Group]

    @property
    def responses(self) -> Sequence[Response]:
        return [y for group in self.groups for y in group.responses]

    def __call__(self, estimation: Estimation) -> list[Linearised]:
        estimation.prepare(self.responses)
        found: list[Linearised] = []
        for group in self.groups:
            means = Each("mean", group.responses)(estimation)
            found += accumulate(means) if group.family == "ordinal" else means
        return found


def _drawn(
    asked: MultilevelOptions, estimates: DomainEstimates, targets: list[list[Response]], count: int
) -> Floats:
    """The (responses, domains, draws) values. The responses of a target are its levels."""
    ends = list(accumulate(map(len, targets)))
    statistic = _Drawn(
        [
            _Group(own, asked.family(estimates, own[0]), slice(end - len(own), end))
            for own, end in zip(targets, ends, strict=True)
        ]
    )
    spread = asked.spread(estimates, statistic)
    asked.review(estimates, statistic, spread)
    values, ceiling = _scores(estimates, statistic, spread, count), asked.ceiling(estimates)
    for responses, family, own in statistic.groups:
        mean, sd = spread.value[own, :, None], spread.se[own, :, None]
        if family == "gaussian":
            values[own] = mean + sd * values[own]
        elif family == "poisson":
            width = np.sqrt(np.log1p(np.nan_to_num(sd / mean) ** 2))
            values[own] = mean * np.exp(width * values[own] - width**2 / 2) + 0 * sd
        else:
            centre, width = matched(mean / ceiling, sd / ceiling)
            if family != "ordinal" and isinstance(responses[0], Indicator):
                values[own] = ceiling * _summing_to_one(centre, width * values[own])
                continue
            shares = expit(centre + width * values[own])
            if family == "ordinal":
                shares[-1] = 1 + 0 * shares[0]
                shares = np.diff(np.sort(shares, axis=0), axis=0, prepend=0.0)
            values[own] = ceiling * shares
    return values


def _summing_to_one(odds: Floats, scatter: Floats) -> Floats:
    """Shares of log odds and (levels, domains, draws) errors, with the moments of each alone."""
    shares = expit(odds + scatter)
    mean, sd = shares.mean(axis=2, keepdims=True), shares.std(axis=2, keepdims=True)
    stretch = np.ones_like(sd)
    for _ in range(8 if scatter.shape[2] >= _ENOUGH_DRAWS else 0):
        shares /= shares.sum(axis=0)
        stretch = np.clip(stretch * over(sd, shares.std(axis=2, keepdims=True), 1.0), 0.5, 2)
        stretch = np.where(sd > 1e-9 * mean, stretch, 1.0)
        wanted = mean / mean.sum(axis=0)
        odds = odds + np.log(wanted / shares.mean(axis=2, keepdims=True))
        shares = expit(odds + stretch * scatter)
    return shares / shares.sum(axis=0)


def _scores(estimates: DomainEstimates, statistic: _Drawn, spread: Spread, count: int) -> Floats:
    """Standard normal (responses, domains, draws) errors, with the estimates' correlations."""
    quantities, design = statistic(estimates.full), estimates.view.design
    slopes = [next(iter(own.items())) for own in slopes_of(estimates, quantities, None)]
    models = list(dict.fromkeys(model for model, _ in slopes))
    sources = few(shared(models, estimates.view)) if len(models) > 1 and alike(models) else None
    plain = np.array([model.posterior.typical.forms(vectors) for model, vectors in slopes])
    method, noise = estimates.solution.options.variance, np.zeros_like(plain)
    if isinstance(method, Resampling) or corrects(method):
        whole = noise_of(estimates, statistic, None, spread.variance / 100, "whole")
        noise = np.fmin(whole, spread.sample)
    modelled = spread.sample - noise
    of_sample = np.sqrt(over(over(modelled, spread.variance, 0.0), plain, 0.0))
    rng = np.random.default_rng([estimates.solution.options.seed, 19])
    found = np.empty((*plain.shape, count))
    for start in range(0, count, step := max(MOST_HELD // models[0].design.size, 1)):
        errors = _errors(models, sources, rng, min(step, count - start))
        for k, (model, vectors) in enumerate(slopes):
            found[k, :, start : start + step] = of_sample[k, :, None] * (vectors @ errors[model])
    if noise.any():
        own_units = _unit_errors(statistic.groups, spread.value, rng, count)
        found += np.sqrt(over(noise, spread.variance, 0.0))[..., None] * own_units
    if design is not None:
        effects = [survey_effects(estimates, quantity, None) for quantity in quantities]
        plain_design = DesignVariance(design)
        plain = np.array(
            [plain_design.signs @ (plain_design.rows @ own).power(2) for own in effects]
        )
        of_survey = np.sqrt(over(over(spread.reference, spread.variance, 0.0), plain, 0.0))
        for start in range(0, count, step := max(MOST_HELD // design.weight.size, 1)):
            change = _weight_errors(design, rng, min(step, count - start))
            for k, own in enumerate(effects):
                found[k, :, start : start + step] += of_survey[k, :, None] * (own.T @ change)
    return found


def _errors(
    models: Sequence[Fitted], sources: Sequence[Any] | None, rng: np.random.Generator, count: int
) -> dict[Fitted, Floats]:
    if sources is not None:
        normal = rng.standard_normal((sources[0].shape[0], count))
        pairs = zip(models, sources, strict=True)
        return {model: model.posterior.typical.times(own.T @ normal) for model, own in pairs}
    found = {}
    for model in models:
        scale, factor = model.posterior.typical
        found[model] = scale[:, None] * factor.scatter(rng.standard_normal((scale.size, count)))
    return found


def _unit_errors(
    groups: list[_Group], means: Floats, rng: np.random.Generator, count: int
) -> Floats:
    """Standard normal errors of the domains' own units, of which one level's are another's loss."""
    found = rng.standard_normal((*means.shape, count))
    for responses, family, own in groups:
        if len(responses) > 1:
            ordered = family == "ordinal"
            shares = np.abs(np.diff(means[own], axis=0, prepend=0.0)) if ordered else means[own]
            shares = (shares / shares.sum(axis=0))[..., None]
            errors = np.sqrt(shares) * found[own]
            errors -= shares * errors.sum(axis=0)
            if ordered:
                errors, shares = errors.cumsum(axis=0), shares.cumsum(axis=0)
            found[own] = errors / np.sqrt(np.maximum(shares * (1 - shares), 1e-15))
    return found


def _weight_errors(design: Design, rng: np.random.Generator, count: int) -> Floats:
    """(cells, draws) changes of the weights, under which totals have their design variance."""
    if design.replicates is not None:
        assert design.factors is not None
        normal = np.sqrt(design.factors)[:, None] * rng.standard_normal(
            (design.factors.size, count)
        )
        return design.by_cell(design.replicates - design.weight).T @ normal
    change = np.zeros((design.weight.size, count))
    for stage in design.stages:
        normal = rng.standard_normal((stage.group.size, count))
        mean = adding(stage.group, stage.size.size) @ normal / stage.size[:, None]
        gain = np.sqrt(stage.factor * stage.size / np.maximum(stage.size - 1, 1))[stage.group]
        own = gain[:, None] * (normal - (mean * ~stage.centred[:, None])[stage.group])
        change += own[stage.unit]
    return (adding(design.cell + 1, design.cells + 1, design.weight) @ change)[1:]
