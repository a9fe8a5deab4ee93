"""The pooled estimator."""

from functools import partial

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks.coverage.harness import Scenario

SIZE = 10_000


def draw(seed):
    """Both sources have y. The survey is stratified by `kind`, at rates of 3% to 9%."""
    rng = np.random.default_rng(seed)
    kind, flag = rng.integers(3, size=SIZE), rng.integers(2, size=SIZE)
    y = 0.7 * kind - 0.8 * flag + rng.standard_normal(SIZE)
    units = pl.DataFrame({"kind": kind, "flag": flag, "y": y})
    sample = units.filter(rng.logistic(size=SIZE) < -3 + 0.5 * kind - 0.6 * flag)
    strata = [
        units.filter(kind=k)
        .with_columns(units=pl.len(), d=pl.len() / (100 * (3 - k)))
        .sample(100 * (3 - k), seed=seed)
        for k in range(3)
    ]
    return units, sample, pn.Survey(pl.concat(strata), weights="d", strata="kind", fpc="units")


def fit(estimator, data, **options):
    return estimator(data[1], "y", selection="C(kind) + flag", reference=data[2], **options)


def mean(estimator, data, **options):
    return fit(estimator, data, **options).pooled(), data[0]["y"].mean()


def total(data):
    return fit(pn.ipw, data).pooled(statistic="total"), data[0]["y"].sum()


def by_flag(data):
    truth = data[0].group_by("flag").agg(pl.mean("y")).sort("flag")["y"].to_numpy()
    return fit(pn.ipw, data).pooled(by="flag"), truth


SCENARIOS = [
    Scenario(
        "target in both sources",
        draw,
        {
            "IPW, pooled": partial(mean, pn.ipw),
            "IPW, pooled, bootstrap": partial(mean, pn.ipw, variance=pn.Bootstrap(200)),
            "IPW, pooled total": total,
            "IPW, pooled by domain": by_flag,
        },
    )
]
