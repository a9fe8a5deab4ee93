"""IPW, mass imputation and the doubly robust estimator."""

from dataclasses import replace
from functools import partial

import polars as pl

import polars_nonprob as pn
from benchmarks.coverage.harness import Scenario

TERMS = "x1 + x2 + x3"
BOOTSTRAP = pn.Bootstrap(100)


def draw(seed, **options):
    return pn.datasets.simulate(seed=seed, **options)


def ipw(data, target="y", family=None, **options):
    return pn.ipw(data.sample, target, selection=TERMS, reference=data.survey, **options)


def imputation(data, target="y", **options):
    return pn.mass_impute(data.sample, target, outcome=TERMS, reference=data.survey, **options)


def robust(data, target="y", **options):
    models = {"selection": TERMS, "outcome": TERMS} | options
    return pn.doubly_robust(data.sample, target, reference=data.survey, **models)


def mean(fit, data, target="y", interval="auto", **options):
    return fit(data, target, **options).mean(interval=interval), data.truth(target)


def by_region(fit, data, **options):
    truth = data.population.group_by("region").agg(pl.mean("y")).sort("region")["y"].to_numpy()
    return fit(data, **options).mean(by="region"), truth


def contrast(fit, data):
    truth = data.population.group_by("region").agg(pl.mean("y")).sort("region")["y"].to_numpy()
    return fit(data).contrast("region"), truth[1:] - truth[0]


def quartiles(fit, data):
    shares = [0.25, 0.5, 0.75]
    truth = [data.population["y"].quantile(share) for share in shares]
    return fit(data).quantile(shares), truth


def proportion(fit, data):
    frame = fit(data, "employed", family="binomial").proportion("employed")
    return frame.filter("level"), data.truth("employed")


def ratio(fit, data):
    top, bottom = pl.col("y"), (pl.col("x2") + 0.5 * pl.col("y") + 4).alias("z")
    return fit(data).ratio(top, bottom), data.population.select(top.mean() / bottom.mean()).item()


def total(fit, data):
    return fit(data).total(), data.population["y"].sum()


FITS = {"IPW": ipw, "mass imputation": imputation, "doubly robust": robust}


def each(statistic, suffix="", fits=FITS, **options):
    return {f"{name}{suffix}": partial(statistic, fit, **options) for name, fit in fits.items()}


def both(statistic, fits=FITS, **options):
    """Each estimator with the analytic variance and with the bootstrap."""
    resampled = each(statistic, ", bootstrap", fits, variance=BOOTSTRAP, **options)
    return each(statistic, "", fits, **options) | resampled


def with_totals(seed):
    data = draw(seed)
    return replace(data, survey=data.totals)


DR = {"doubly robust": robust}
SCENARIOS = [
    Scenario(
        "base",
        draw,
        both(mean)
        | {
            "IPW, calibrated": partial(mean, ipw, method="calibrated"),
            "doubly robust, minimised bias": partial(mean, robust, minimize_bias=True),
        }
        | each(mean, ", percentile", DR, variance=BOOTSTRAP, interval="percentile")
        | each(mean, ", jackknife", DR, variance=pn.Jackknife(40))
        | each(mean, ", Fay's BRR", DR, variance=pn.BRR(64, fay=0.3)),
    ),
    Scenario("binary target", draw, both(mean, target="employed", family="binomial")),
    Scenario("stratified clusters", partial(draw, design="clustered"), both(mean)),
    Scenario(
        "half the population",
        partial(draw, population_size=2000, sample_size=1000),
        both(mean),
        limits=("mass imputation", "mass imputation, bootstrap"),
        runs=2000,
    ),
    Scenario("totals only", with_totals, both(mean)),
    Scenario("domains", draw, both(by_region)),
    Scenario("wrong selection model", draw, both(mean, DR, selection="x2 + x3")),
    Scenario("wrong outcome model", draw, both(mean, DR, outcome="x2 + x3")),
    Scenario(
        "other statistics",
        draw,
        each(total, ", total")
        | each(proportion, ", proportion")
        | each(quartiles, ", quartiles")
        | each(ratio, ", ratio")
        | each(contrast, ", contrast", {"IPW": ipw} | DR),
    ),
]
