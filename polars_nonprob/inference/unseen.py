"""Domains that an outcome model cannot see, whose estimates would only repeat its assumption."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.domains import Domains
from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import NonprobError, listing, warn
from polars_nonprob.inference.clustered import group_totals
from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.donors import domain_of
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.statistics import Statistic
from polars_nonprob.inference.sums import WeightedSum
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.kernels.sums import weighted_sums
from polars_nonprob.models.curves import Curve, Difference, Observed, Response, among
from polars_nonprob.models.outcome.model import Glm, OutcomeModel
from polars_nonprob.models.protocols import offered

# How often a model that is right is warned of, at most.
_FALSE_ALARMS = 0.02
# How often such a model has its intervals widened, at most.
_SIGNS = 0.3
# A bias below this many standard errors costs an interval under 2 points of coverage.
_HARMLESS = 0.4


def review_domains(
    estimates: DomainEstimates, responses: Sequence[Response], se: Floats | None
) -> dict[Response, Floats]:
    """Warn if an estimator that only imputes misses, or may miss, how the domains differ.

    Gives the expected squared bias of each domain's mean, for responses that show signs of one.
    """
    estimator, domains = estimates.solution.estimator, estimates.domains
    model = offered(estimator, OutcomeModel)
    if (
        model is None
        or "sample" in estimator.averaged
        or domains.count < 2
        or is_modelled(estimates)
    ):
        return {}
    names = listing(factor.name for factor in domains.factors)
    if not estimates.in_sample:
        schema = estimates.solution.data.inputs.schemas["sample"]
        lacking = listing(f.name for f in domains.factors if not f.variable.found_in(schema))
        warn(
            "domain_outside_model",
            f"The sample lacks {lacking}, so these domains differ only through the model's terms, "
            "and their intervals assume that nothing else sets them apart. To check that, the "
            "sample needs the same columns.",
        )
        return {}
    from scipy.special import chdtrc, ndtr

    biases, told = {}, False
    for k, y in enumerate(responses):
        if (residual := residual_of(estimates, y)) is None:
            continue
        total, squares = estimates.view.tables.sample.sum(partial(_sums, residual, domains))
        n = estimates.base(y)
        # A small domain's own residuals may be alike by chance, so it gets no less than its share.
        variance = np.maximum(squares - np.nan_to_num(total**2 / n), n * squares.sum() / n.sum())
        variance = np.where(n < 30, np.maximum(variance, squares), variance)
        variance = np.maximum(variance, _between_clusters(estimates, residual))
        z, gap = np.nan_to_num(total / np.sqrt(variance)), np.nan_to_num(total / n)
        count, worst = (n > 0).sum(), int(np.abs(z).argmax())
        p = 2 * min(chdtrc(count, z @ z), 2 * count * ndtr(-abs(z[worst])))
        own = se is not None and se.shape == (len(responses), domains.count)
        harmless = _HARMLESS * np.nan_to_num(se[k]) if own and se is not None else 0.0
        matters = np.abs(gap) > np.maximum(harmless, 1e-6 * _scale(estimates, y))
        if p < _SIGNS and matters.any():
            biases[y] = _squared_bias(gap, np.nan_to_num(n**2 / variance))
        if not told and p * len(responses) < _FALSE_ALARMS and (matters & (np.abs(z) > 2)).any():
            told = True
            warn(
                "domain_outside_model",
                f"The outcome model misses how {y.name!r} differs by {names}: the sample's rows "
                f"with {domains.names([worst])[0]} lie {abs(gap[worst]):.3g} "
                f"{'above' if gap[worst] > 0 else 'below'} their predictions on average. The "
                "estimates leave that out, and so does se. Add these columns to "
                "outcome= as factors, crossed if there are several, or use doubly_robust.",
            )
    return biases


def _squared_bias(gap: Floats, precision: Floats) -> Floats:
    """E(effect² | gap), with DerSimonian and Laird's variance of the domains' effects."""
    total, count = precision.sum(), (precision > 0).sum()
    excess = precision @ gap**2 - (count - 1)
    between = max(float(over(excess, total - precision @ precision / total, 0.0)), 0.0)
    kept = between * precision / (1 + between * precision)
    return (kept * gap) ** 2 + (1 - kept) * between


def with_bias(
    estimates: DomainEstimates,
    statistic: Statistic,
    pairs: Pairs | None,
    spread: Spread,
    biases: dict[Response, Floats],
) -> Spread:
    """The spread that intervals take, whose variance is the mean squared error."""
    if not biases:
        return spread
    units, added = estimates.sums[WeightedSum("reference")].value[0], np.zeros_like(spread.value)
    for k, estimate in enumerate(statistic(estimates.full)):
        for y, squared in biases.items():
            slope = estimate.gradient.get(estimates.full.of(y)[0].total, np.zeros((1, 1)))[0]
            own = np.nan_to_num(squared * (slope * units) ** 2)
            added[k] += own if pairs is None else own[pairs.left] + own[pairs.right]
    return replace(spread, variance=spread.variance + added)


def _scale(estimates: DomainEstimates, y: Response) -> float:
    return float(np.nanmax(np.abs(estimates.naive_of("mean", [y]))))


def is_modelled(estimates: DomainEstimates) -> bool:
    """Whether some term has a column for each domain."""
    data, wanted = estimates.solution.data, {f.variable.source for f in estimates.domains.factors}
    model, terms = estimates.solution.predictions, estimates.solution.estimator.terms
    return any(
        wanted <= {v.source for v in product}
        and all(isinstance(data.covariate(v, data.base), Factor) for v in product)
        for product in ((model and model.predictors) or terms).products
    )


def residual_of(estimates: DomainEstimates, y: Response) -> Curve | None:
    """A response less its prediction in the sample.

    Donors are sought for the reference only, so a regression on their terms stands in.
    """
    solver, model = estimates.solution.solver, estimates.solution.predictions
    if model is None:
        return None
    with solver.holding(lambda: estimates.sums.tables) if estimates.further else nullcontext():
        if model.has_residuals:
            return among(y, Difference(Observed(y), model.prediction(solver, y)))
        with suppress(NonprobError):
            prediction = Glm(estimates.solution.estimator.terms, "gaussian").prediction(solver, y)
            return among(y, Difference(Observed(y), prediction))
    return None


def _sums(residual: Curve, domains: Domains, chunk: Chunk) -> list[Floats]:
    e = residual.at(chunk).value
    return [weighted_sums(chunk.count, x, chunk[domains], domains.count)[0] for x in (e, e * e)]


def _between_clusters(estimates: DomainEstimates, residual: Curve) -> Floats | float:
    """Each domain's sum of its clusters' squared totals."""
    clusters, domains = estimates.solution.data.sampling.clusters, estimates.domains
    if clusters is None:
        return 0.0
    terms = partial(_terms, residual, domains)
    found = group_totals(estimates.view.tables.sample, clusters, terms, 0, domains.count)
    return sum(part.by_domain[0].power(2).sum(axis=0) for part in found)


def _terms(residual: Curve, domains: Domains, chunk: Chunk) -> tuple[Floats, Floats, Integers]:
    return np.zeros((0, chunk.size)), residual.at(chunk).value, domain_of(domains, chunk)
