"""A population in which selection depends on the target."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
from scipy.special import expit

import polars_nonprob as pn


@dataclass(frozen=True)
class Case:
    """Selection depends on x and y. The instrument is z, and w is a second one."""

    family: str
    population: pl.DataFrame
    sample: pl.DataFrame
    rows: pl.DataFrame

    @property
    def survey(self):
        return pn.Survey(self.rows, weights="d", strata="stratum", clusters="psu")

    @property
    def totals(self):
        known = self.population.select(pl.col("x", "z", "w", "noise").sum()).row(0, named=True)
        known["g"] = dict(self.population.group_by("g").len().rows())
        return pn.Totals(known, size=self.population.height)

    def fit(self, frame=None, target="y", **options):
        given = {"selection": "x + y", "outcome": "x + z", "family": self.family}
        given |= {"reference": self.survey} | options
        return pn.nonignorable(self.sample if frame is None else frame, target, **given)


@cache
def case(family="gaussian", seed=0, size=4000, log_odds=None):
    rng = np.random.default_rng(seed)
    x, z, w, noise = rng.standard_normal((4, size))
    signal = 0.5 * x + 1.2 * z + 0.4 * w
    if family == "gaussian":
        y = 1 + signal + rng.standard_normal(size)
        eta = -2.0 + 0.3 * x + 0.35 * y
    else:
        y = 1.0 * (rng.random(size) < expit(1.5 * signal))
        eta = -2.0 + 0.3 * x + y
    columns = {"x": x, "z": z, "w": w, "noise": noise, "y": y, "g": rng.choice(["a", "b"], size)}
    population = pl.DataFrame(columns)
    joins = rng.random(size) < expit(eta if log_odds is None else log_odds(x, y))
    chance = rng.uniform(0.1, 0.3, size)
    rows = population.drop("y").with_columns(
        d=1 / chance, stratum=rng.integers(4, size=size), psu=rng.integers(15, size=size)
    )
    return Case(
        family, population, population.filter(joins), rows.filter(rng.random(size) < chance)
    )


def matrix(frame, *names):
    return np.column_stack([np.ones(frame.height), *(frame[name] for name in names)])


def estimate(fit):
    return fit.mean()["estimate"][0]
