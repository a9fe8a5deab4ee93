"""The Bayesian two-arm model, on one short chain. The cases of a scenario share their fits."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks.coverage import pooled
from benchmarks.coverage.harness import Scenario

SIZE, CLUSTER, AREAS = 20_000, 10, 20
CHAIN = {"chains": 1, "warmup": 60, "draws": 100, "imputations": 20}


@dataclass(frozen=True)
class Data:
    """Both sources have y. `model` has the terms."""

    units: pl.DataFrame
    sample: pl.DataFrame
    survey: pn.Survey
    model: dict
    fits: dict = field(default_factory=dict)


def stratified(seed):
    return Data(*pooled.draw(seed), {"selection": "C(kind) + flag"})


def draw(seed, clusters=0, noise=None, areas=False, smooth=False):
    """About 700 join the sample. The survey draws 800 units, or whole clusters of 10.

    `noise` draws the factors by which the survey's rates differ beyond the terms.
    """
    rng = np.random.default_rng(seed)
    psu, flag = np.arange(SIZE) // CLUSTER, rng.integers(2, size=SIZE)
    area = rng.integers(AREAS, size=SIZE)
    x = np.sqrt(0.5) * (rng.standard_normal(SIZE // CLUSTER)[psu] + rng.standard_normal(SIZE))
    x = np.clip(x, -2.5, 2.5).round(1) if smooth else np.clip(x, -2, 2).round()
    joining, other = areas * rng.normal(0, 0.4, (2, AREAS))[:, area]
    y = 1 + x - 0.8 * flag + joining + other + rng.standard_normal(SIZE)
    units = pl.DataFrame({"x": x, "flag": flag, "area": area, "psu": psu, "y": y})
    sample = units.filter(rng.logistic(size=SIZE) < -3.2 + 0.5 * x - 0.5 * flag + joining)
    if clusters:
        chosen = rng.choice(SIZE // CLUSTER, clusters, replace=False)
        rows = units.filter(np.isin(psu, chosen)).with_columns(d=SIZE / CLUSTER / clusters)
        survey = pn.Survey(rows, weights="d", clusters="psu")
    else:
        rate = np.ones(SIZE) if noise is None else (1 + flag) * noise(rng)
        rate *= 800 / rate.sum()
        order = rng.permutation(SIZE)
        drawn = order[np.diff(np.floor(np.cumsum(rate[order]) + rng.random()), prepend=0) > 0]
        survey = pn.Survey(units.with_columns(d=1 / rate)[drawn], weights="d")
    return Data(
        units, sample, survey, {"selection": "x + flag", "varying": "area" if areas else None}
    )


def lognormal(rng):
    return rng.lognormal(0, 0.5, SIZE)


def hidden_strata(rng):
    return np.where(rng.random(SIZE) < 0.2, 5.0, 1.0)


def fit(data, **options):
    key = tuple(options.items())
    if key not in data.fits:
        data.fits[key] = pn.two_arm(
            data.sample, "y", reference=data.survey, **data.model, **CHAIN, **options
        )
    return data.fits[key]


def by_flag(data):
    return data.units.group_by("flag").agg(pl.mean("y")).sort("flag")["y"].to_numpy()


def mean(data, **options):
    return fit(data, **options).mean(), data.units["y"].mean()


def total(data, **options):
    return fit(data, **options).total(), data.units["y"].sum()


def domains(data):
    return fit(data).mean(by="flag"), by_flag(data)


def contrast(data):
    return fit(data).contrast("flag"), np.diff(by_flag(data))


def share(data):
    high = (pl.col("y") > 1).alias("high")
    return fit(data).proportion(high).filter(level=True), data.units.select(high.mean()).item()


def median(data):
    return fit(data).quantile(0.5), data.units["y"].median()


def both(data, survey_weights="fixed", **options):
    return fit(data, **options).pooled(survey_weights=survey_weights), data.units["y"].mean()


EXACT = {"mean": mean, "total": total, "pooled": both}
MORE = {"domains": domains, "contrast": contrast, "share": share, "median": median}
PSEUDO = {f"mean, {name}": partial(mean, likelihood=name) for name in ("clw", "wvl")}
LOGISTIC = {"survey_model": "logistic"}
SCENARIOS = [
    Scenario("stratified survey", stratified, EXACT | MORE),
    Scenario("survey of 80 clusters", partial(draw, clusters=80), EXACT | PSEUDO),
    Scenario(
        "lognormal survey weights",
        partial(draw, noise=lognormal),
        EXACT | {"pooled, smoothed": partial(both, survey_weights="smoothed")},
        runs=300,
    ),
    Scenario(
        "hidden strata, logistic survey model",
        partial(draw, noise=hidden_strata),
        {label: partial(case, **LOGISTIC) for label, case in EXACT.items()},
        runs=300,
    ),
    Scenario("20 random intercepts", partial(draw, areas=True), EXACT),
    Scenario("a spline", partial(draw, smooth=True), EXACT, runs=200),
]
