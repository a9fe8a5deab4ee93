"""The sample-selection model. Selection depends on x and z, and the target on x alone."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks.coverage.harness import Scenario


@dataclass(frozen=True)
class Data:
    population: pl.DataFrame
    sample: pl.DataFrame
    reference: object
    rho: float
    fits: dict = field(default_factory=dict)


def draw(seed, size=10_000, level=-1.8, rho=0.5, survey=0, skewed=False):
    rng = np.random.default_rng(seed)
    x, z, v, e = rng.standard_normal((4, size))
    if skewed:
        e = (rng.chisquare(8, size) - 8) / 4
    error = rho * v + np.sqrt(1 - rho**2) * e
    population = pl.DataFrame({"x": x, "z": z, "y": 1 + x + error, "binary": 0.6 * x + error > 0.5})
    reference = pn.Population(population.select("x", "z"))
    if survey:
        rows = population[rng.choice(size, survey, replace=False)].select("x", "z")
        rows = rows.with_columns(weight=size / survey, units=size)
        reference = pn.Survey(rows, weights="weight", fpc="units")
    return Data(population, population.filter(level + 0.4 * x + 0.9 * z + v > 0), reference, rho)


def fit(data, target="y", variance="analytic"):
    """Cases share a fit."""
    if (target, variance) not in data.fits:
        family = "gaussian" if target == "y" else "binomial"
        models = {"selection": "x + z", "outcome": "x", "family": family}
        data.fits[target, variance] = pn.heckman(
            data.sample, target, reference=data.reference, variance=variance, **models
        )
    return data.fits[target, variance]


def mean(data, target="y", **options):
    return fit(data, target, **options).mean(), data.population[target].mean()


def correlation(data, target="y"):
    return fit(data, target).correlation(), data.rho


BOTH = {"Heckman": mean, "Heckman, correlation": correlation}
BINARY = {name: partial(case, target="binary") for name, case in BOTH.items()}
SCENARIOS = [
    Scenario("survey", partial(draw, survey=1000), BOTH),
    Scenario("survey, binary target", partial(draw, survey=1000), BINARY),
    Scenario("population, half of it selected", partial(draw, size=1500, level=0.0), BOTH),
    Scenario(
        "small survey",
        partial(draw, size=4000, level=-1.6, survey=400),
        {"Heckman, bootstrap": partial(mean, variance=pn.Bootstrap(60))},
    ),
    Scenario(
        "skewed errors", partial(draw, survey=1000, skewed=True), {"Heckman": mean}, ("Heckman",)
    ),
]
