"""Rare answers, skew, trimming, tails, domains outside the model, and a calibrated survey.

x and z are standard normal and y = 1 + x + 0.5 z + e. About 1,000 of 100,000 units join with log
odds c + 0.7 x − 0.4 z, and the survey is a simple random 2,000.
"""

from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks.coverage.harness import Scenario

SIZE, TERMS = 100_000, "x + z"
TAILS = [0.01, 0.05]
# The domains that hold about 10, 30, 100, 280 and 580 rows of the sample.
SHARES = [0.01, 0.03, 0.1, 0.28, 0.58]


@dataclass(frozen=True)
class Data:
    population: pl.DataFrame
    sample: pl.DataFrame
    survey: pn.Survey
    kept: dict = field(default_factory=dict)

    def truth(self, target, by):
        return self.population.group_by(by).agg(pl.mean(target)).sort(by)[target].to_numpy()


@cache
def population(seed):
    rng = np.random.default_rng([1, seed])
    x, z, e, u = rng.normal(size=(4, SIZE))
    y, third = 1 + x + 0.5 * z + e, rng.integers(0, 3, SIZE)
    columns = {"x": x, "z": z, "y": y, "third": third, "shifted": y + 0.3 * (third - 1)}
    return pl.DataFrame(
        columns
        | {
            "domain": rng.choice(len(SHARES), SIZE, p=SHARES),
            "rare": rng.random(SIZE) < 0.01,
            "some": rng.random(SIZE) < 1 / (1 + np.exp(2.5 - 0.5 * x)),
            "half": y > 1,
            "skewed": np.exp(0.3 * x + np.sqrt(0.91) * u),
            "heavy": np.exp(0.3 * x + np.sqrt(3.91) * u),
        }
    )


def draw(seed, rows=1000, surveyed=2000):
    units, rng = population(seed // 50), np.random.default_rng([2, seed])
    odds = rows / SIZE * np.exp(0.7 * units["x"].to_numpy() - 0.4 * units["z"].to_numpy() - 0.32)
    sample = units.filter(rng.random(SIZE) < odds / (1 + odds))
    survey = units[rng.choice(SIZE, surveyed, replace=False)].with_columns(d=SIZE / surveyed)
    return Data(units, sample, pn.Survey(survey, weights="d"))


def calibrated_survey(seed):
    data = draw(seed, rows=4000, surveyed=500)
    frame = data.survey.frame
    x = np.column_stack([np.ones(frame.height), frame.select("x", "z")])
    d, totals = frame["d"].to_numpy(), [SIZE, *data.population.select("x", "z").sum().row(0)]
    d = d * (1 + x @ np.linalg.solve(x.T @ (d[:, None] * x), totals - d @ x))
    survey = pn.Survey(frame.with_columns(d=d), weights="d", calibrated=TERMS)
    return Data(data.population, data.sample, survey)


def ipw(data, target, **options):
    return pn.ipw(data.sample, target, selection=TERMS, reference=data.survey, **options)


def raking(data, target, **options):
    return pn.calibrate(data.sample, target, on=TERMS, reference=data.survey, **options)


def bounded(data, target, **options):
    return raking(data, target, bounds=(0.25, 3.2), **options)


def imputation(data, target, outcome=TERMS, **options):
    return pn.mass_impute(data.sample, target, outcome=outcome, reference=data.survey, **options)


def robust(data, target, **options):
    models = {"selection": TERMS, "outcome": TERMS}
    return pn.doubly_robust(data.sample, target, reference=data.survey, **models, **options)


def mean(fit, target, data, **options):
    return fit(data, target, **options).mean(), data.population[target].mean()


def means(fit, target, by, data, **options):
    return fit(data, target, **options).mean(by=by), data.truth(target, by)


def in_domain(fit, target, domain, data, statistic="mean"):
    found = getattr(fit(data, target), statistic)(by=pl.col("domain") == domain)[1:]
    return found, getattr(
        data.population.filter(domain=domain)[target], "sum" if statistic == "total" else "mean"
    )()


def contrast(fit, target, domain, data):
    inside = pl.col("domain") == domain
    outside, own = (data.population.filter(rows)[target].mean() for rows in (~inside, inside))
    return fit(data, target).contrast(inside), own - outside


def quantile(fit, q, data):
    if fit not in data.kept:
        data.kept[fit] = fit(data, "y").quantile(TAILS)
    return data.kept[fit].filter(quantile=q), data.population["y"].quantile(q)


def rows_of(domain):
    return f"{1000 * SHARES[domain]:.0f} rows"


SCENARIOS = [
    Scenario(
        "a 1% share",
        draw,
        {f"IPW, {rows_of(k)}": partial(in_domain, ipw, "rare", k) for k in (0, 1, 2, 4)}
        | {
            "IPW, total, 100 rows": partial(in_domain, ipw, "rare", 2, statistic="total"),
            "doubly robust, 100 rows": partial(
                in_domain, partial(robust, family="binomial"), "rare", 2
            ),
            "mass imputation": partial(mean, imputation, "rare", family="binomial"),
        },
    ),
    Scenario(
        "common shares",
        draw,
        {
            f"IPW, {name}, {rows_of(k)}": partial(in_domain, ipw, target, k)
            for name, target in (("8%", "some"), ("50%", "half"))
            for k in (0, 2)
        }
        | {
            f"IPW, contrast of {name}, {rows_of(k)}": partial(contrast, ipw, target, k)
            for name, target, k in (("8%", "some", 0), ("8%", "some", 2), ("50%", "half", 1))
        },
    ),
    Scenario(
        "lognormal, 300 rows",
        partial(draw, rows=300),
        {
            "IPW, σ = 1": partial(mean, ipw, "skewed"),
            "IPW, σ = 2": partial(mean, ipw, "heavy"),
            "mass imputation, σ = 2": partial(mean, imputation, "heavy", family="poisson"),
        },
    ),
    Scenario(
        "trimmed at 5% and 95%",
        draw,
        {
            "IPW": partial(mean, ipw, "y", trim=(0.05, 0.95)),
            "doubly robust": partial(mean, robust, "y", trim=(0.05, 0.95)),
        },
    ),
    Scenario(
        "tails",
        draw,
        {f"mass imputation, q = {q}": partial(quantile, imputation, q) for q in TAILS}
        | {"IPW, q = 0.01": partial(quantile, ipw, 0.01)},
    ),
    Scenario(
        "domains outside the model",
        draw,
        {
            "mass imputation, effects of ±0.3": partial(means, imputation, "shifted", "third"),
            "mass imputation, no effects": partial(means, imputation, "y", "third"),
            "mass imputation, the remedy": partial(
                means, imputation, "shifted", "third", outcome=f"{TERMS} + C(third)"
            ),
        },
        limits=("mass imputation, effects of ±0.3",),
    ),
    Scenario(
        "tight bounds, 300 rows",
        partial(draw, rows=300),
        {"raking, bootstrap": partial(mean, bounded, "y", variance=pn.Bootstrap(50))},
    ),
    Scenario(
        "a calibrated survey",
        calibrated_survey,
        {
            "mass imputation": partial(mean, imputation, "y"),
            "raking": partial(mean, raking, "y"),
            "mass imputation, bootstrap": partial(
                mean, imputation, "y", variance=pn.Bootstrap(100)
            ),
        },
    ),
]
