"""sensitivity() at the true dependence: the log odds of selection rise with the target."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks.coverage import core
from benchmarks.coverage.harness import Scenario

DEPENDENCE = {"y": 0.4, "employed": 1.0}


def draw(seed, target="y"):
    data = pn.datasets.simulate(seed=seed)
    odds = -3.4 + 0.3 * pl.col("x1") - 0.4 * pl.col("x2") + DEPENDENCE[target] * pl.col(target)
    luck = np.random.default_rng([seed, 1]).logistic(size=data.population.height)
    return replace(data, sample=data.population.filter(odds > pl.Series(luck)))


def assumed(fit, data, target="y", **options):
    return fit(data, target, **options).sensitivity(DEPENDENCE[target]), data.truth(target)


def by_region(fit, data):
    truth = data.population.group_by("region").agg(pl.mean("y")).sort("region")["y"].to_numpy()
    return fit(data).sensitivity(DEPENDENCE["y"], by="region"), truth


FITS = {"IPW": core.ipw, "doubly robust": core.robust}
IGNORED = core.each(core.mean, ", dependence ignored", core.DR)
SCENARIOS = [
    Scenario(
        "true dependence",
        draw,
        core.each(assumed, "", FITS)
        | core.each(assumed, ", bootstrap", core.DR, variance=pn.Bootstrap(60))
        | core.each(by_region, ", domains", core.DR)
        | core.each(assumed, ", wrong selection terms", core.DR, selection="x2 + x3")
        | IGNORED,
        limits=tuple(IGNORED),
    ),
    Scenario(
        "true dependence, binary target",
        partial(draw, target="employed"),
        core.each(assumed, "", core.DR, target="employed", family="binomial"),
    ),
]
