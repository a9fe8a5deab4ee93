"""Calibration, and the further methods of IPW."""

from functools import partial

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks.coverage.core import TERMS, draw, ipw, mean, with_totals
from benchmarks.coverage.harness import Scenario

QUARTILES = [0.25, 0.5, 0.75]


def calibrate(data, target="y", on=TERMS, **options):
    return pn.calibrate(data.sample, target, on=on, reference=data.survey, **options)


def chained(data, target="y", on="x1 + region", known=False, **options):
    reference = data.totals if known else data.survey
    first = ipw(data, None)
    return pn.calibrate(
        data.sample, target, on=on, reference=reference, base_weights=first, **options
    )


def likelihood_ratio(data, target, **options):
    fit = chained(data, target, None, method="empirical_likelihood", outcome=TERMS, **options)
    return fit.likelihood_interval(), data.truth(target)


def poststratify(data, target="y", **options):
    return pn.poststratify(data.sample, target, on="a + b", reference=data.survey, **options)


def by_cells(seed):
    """Who joins depends on six cells, and on nothing else."""
    rng = np.random.default_rng([seed, 1])
    population = draw(seed).population.with_columns(
        a=(pl.col("x1") > -0.5).cast(int) + (pl.col("x1") > 0.5), b=pl.col("x2") > 0
    )
    chance = population.select(pl.mean("chance").over("a", "b")).to_series().to_numpy()
    rows = population.sample(500, seed=seed).with_columns(weight=20.0, units=10_000)
    sample = population.filter(rng.random(chance.size) < chance)
    return pn.datasets.Simulation(
        population, sample, pn.Survey(rows, weights="weight", fpc="units")
    )


def overlapping(seed):
    """A sample of 2,000, and a survey of 1,000 with unequal chances that knows its members."""
    rng = np.random.default_rng([seed, 2])
    population = draw(seed, sample_size=2000).population
    drawn = 1 / (1 + np.exp(2.25 + 0.4 * population["x1"].to_numpy()))
    population = population.with_columns(
        drawn=drawn, in_sample=rng.random(drawn.size) < population["chance"].to_numpy()
    )
    rows = population.filter(rng.random(drawn.size) < drawn)
    rows = rows.with_columns(weight=1 / pl.col("drawn"), units=drawn.size)
    survey = pn.Survey(rows, weights="weight", fpc="units")
    return pn.datasets.Simulation(population, population.filter("in_sample"), survey)


def means(fit, cases):
    return {name: partial(mean, fit, **options) for name, options in cases.items()}


SCENARIOS = [
    Scenario(
        "calibration",
        draw,
        means(
            calibrate,
            {
                "raking": {},
                "linear": {"method": "linear"},
                "logit": {"method": "logit", "bounds": (0.1, 8)},
                "empirical likelihood": {"method": "empirical_likelihood"},
                "raking with quartiles": {"quantiles": {"x1": QUARTILES}},
            },
        ),
    ),
    Scenario("calibration to totals", with_totals, means(calibrate, {"raking": {}})),
    Scenario(
        "calibration after IPW",
        draw,
        means(chained, {"to the survey": {}, "to totals": {"known": True}})
        | {
            "to predictions, likelihood ratio": partial(
                likelihood_ratio, target="employed", family="binomial"
            )
        },
    ),
    Scenario("selection by cells", by_cells, means(poststratify, {"post-stratification": {}})),
    Scenario(
        "IPW methods",
        draw,
        means(ipw, {name: {"method": name} for name in ("wvl", "two_arm", "classes", "kernel")}),
    ),
    Scenario(
        "overlapping sources",
        overlapping,
        means(
            ipw,
            {
                "membership": {"method": "membership"},
                "two_arm, known inclusion": {"method": pn.TwoArm("drawn")},
                "two_arm, modelled inclusion": {"method": "two_arm"},
            },
        ),
    ),
]
