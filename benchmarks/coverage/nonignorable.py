"""Selection that depends on the target."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy.special import expit

import polars_nonprob as pn
from benchmarks import nonignorable_paper as paper
from benchmarks.coverage.harness import Scenario


@dataclass(frozen=True)
class Data:
    population: pl.DataFrame
    sample: pl.DataFrame
    respondents: pn.Survey | None = None

    @property
    def totals(self):
        known = self.population.select(pl.col("x1", "x2").sum()).row(0, named=True)
        return pn.Totals(known, size=self.population.height)


def draw(seed, binary=False, size=10_000):
    """About 700 join. A survey of about 1,500 has unequal weights, and 60% of it answer."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.standard_normal((2, size))
    y = 0.5 * x1 + x2 + rng.standard_normal(size)
    if binary:
        y = 1.0 * (rng.random(size) < expit(0.5 * x1 + 1.5 * x2))
    population = pl.DataFrame({"x1": x1, "x2": x2, "y": y})
    joins = rng.random(size) < expit(-3.2 + 0.3 * x1 + y if binary else -2.8 + 0.3 * x1 + 0.3 * y)
    chance = np.where(x1 > 0, 0.1, 0.2)
    answers = rng.random(size) < chance * expit(0.5 - 0.5 * x2)
    respondents = population.drop("y").with_columns(d=1 / chance).filter(answers)
    return Data(population, population.filter(joins), pn.Survey(respondents, weights="d"))


def of_paper(seed):
    return Data(*paper.draw(paper.SETTINGS[0], seed))


def mean(data, **options):
    options = {"selection": "x1 + y", "outcome": "x1 + x2", "reference": data.totals} | options
    return pn.nonignorable(data.sample, "y", **options).mean(), data.population["y"].mean()


def two_sample(data):
    options = {"reference": data.respondents, "response": "x1 + x2", "totals": data.totals}
    return mean(data, method="two_sample", **options)


SCENARIOS = [
    Scenario(
        "selection on the target",
        draw,
        {
            "sample likelihood": mean,
            "empirical likelihood, bootstrap": partial(
                mean, method="empirical_likelihood", variance=pn.Bootstrap(64)
            ),
            "two-sample likelihood, nonresponse": two_sample,
        },
    ),
    Scenario(
        "selection on a binary target",
        partial(draw, binary=True),
        {"sample likelihood": partial(mean, family="binomial")},
    ),
    Scenario("half the population, heavy-tailed weights", of_paper, {"sample likelihood": mean}),
]
