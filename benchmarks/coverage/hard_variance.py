"""Few units, heavy weights, clusters and large sampling fractions."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy.optimize import brentq
from scipy.special import expit

import polars_nonprob as pn
from benchmarks.coverage.harness import Scenario


@dataclass(frozen=True)
class Data:
    population: pl.DataFrame
    sample: pl.DataFrame
    survey: pn.Survey
    terms: list

    @property
    def totals(self):
        known = self.population.select(pl.col(self.terms).sum()).row(0, named=True)
        return pn.Totals(known, size=self.population.height)

    def truth(self, by=None):
        if by is None:
            return self.population["y"].mean()
        return self.population.group_by(by).agg(pl.mean("y")).sort(by)["y"].to_numpy()


def draw(seed, size=30_000, joins=1000, group=1, shared=0.0, columns=2, pull=1.0, domain=30):
    """y = 1 + x + 0.5 z + e, and `joins` units join with the log odds c + pull (0.7 x − 0.4 z).

    Groups join whole, and share their covariates and the part `shared` of their noise. `small`
    marks a domain with about `domain` rows of the sample. The survey is a simple random 2,000.
    """
    rng, unit = np.random.default_rng(seed), np.arange(size) // group
    x = rng.standard_normal((columns, unit[-1] + 1))
    odds = pull * (0.7 * x[0] - 0.4 * x[1])
    level = brentq(lambda c: expit(c + odds).mean() - joins / size, -30, 30, xtol=1e-3)
    joined = (rng.random(odds.size) < expit(level + odds))[unit]
    noise = np.sqrt(shared) * rng.standard_normal(odds.size)[unit]
    noise += np.sqrt(1 - shared) * rng.standard_normal(size)
    terms = ["x", "z", *(f"v{k}" for k in range(2, columns))]
    population = pl.DataFrame(dict(zip(terms, x[:, unit], strict=True))).with_columns(
        y=1 + pl.col("x") + 0.5 * pl.col("z") + noise,
        unit=unit,
        small=rng.random(size) < domain / joins,
    )
    rows = population[rng.choice(size, 2000, replace=False)].with_columns(d=size / 2000, N=size)
    return Data(population, population.filter(joined), pn.Survey(rows, weights="d", fpc="N"), terms)


def in_areas(seed, drawn, inside=1):
    """A survey of `drawn` of 600 areas that differ in x. `small` has `inside` of those drawn."""
    rng, area = np.random.default_rng(seed), np.arange(30_000) // 50
    x, z, noise = rng.standard_normal((3, area.size))
    x = 0.5 * rng.standard_normal(600)[area] + np.sqrt(0.75) * x
    population = pl.DataFrame({"x": x, "z": z, "y": 1 + x + 0.5 * z + noise, "area": area})
    cut = round(600 * inside / drawn)
    population = population.with_columns(small=pl.col("area") < cut)
    order = rng.permutation(600)
    areas = np.concatenate([order[order < cut][:inside], order[order >= cut][: drawn - inside]])
    rows = population.filter(pl.col("area").is_in(areas.tolist())).with_columns(d=600 / drawn)
    sample = population.filter(rng.random(area.size) < expit(-3.7 + 0.7 * x - 0.4 * z))
    return Data(population, sample, pn.Survey(rows, weights="d", clusters="area"), ["x", "z"])


def ipw(data, **options):
    return pn.ipw(data.sample, "y", selection=data.terms, reference=data.survey, **options)


def imputation(data, reference=None, **options):
    reference = reference or data.survey
    return pn.mass_impute(data.sample, "y", outcome=data.terms, reference=reference, **options)


def to_census(data, **options):
    return imputation(data, pn.Population(data.population), **options)


def robust(data, **options):
    models = {"selection": data.terms, "outcome": data.terms}
    return pn.doubly_robust(data.sample, "y", reference=data.survey, **models, **options)


def raking(data, **options):
    return pn.calibrate(data.sample, "y", on=data.terms, reference=data.totals, **options)


def raking_to_survey(data):
    return pn.calibrate(data.sample, "y", on=data.terms, reference=data.survey)


def given_weights(data):
    return pn.weighted(raking(data).weights(), "y", weights="weight")


def mean(fit, data, **options):
    return fit(data, **options).mean(), data.truth()


def small(fit, data):
    return fit(data).mean(by="small").filter("small"), data.truth("small")[1]


def contrast(fit, data):
    return fit(data).contrast("small"), np.diff(data.truth("small"))


FITS = {
    "IPW": ipw,
    "imputation": imputation,
    "imputation, census": to_census,
    "doubly robust": robust,
    "raking": raking,
    "raking, survey": raking_to_survey,
    "weighted": given_weights,
}


def cases(result, *names, **options):
    return {name: partial(result, FITS[name], **options) for name in names}


SCENARIOS = [
    *(
        Scenario(
            name,
            partial(draw, size=60_000, group=group, shared=shared),
            cases(mean, "IPW", "imputation", "raking", clusters="unit"),
        )
        for name, group, shared in (
            ("firms of 20", 20, 0.2),
            ("panels of 5 waves", 5, 0.6),
            ("households of 3", 3, 0.4),
        )
    ),
    Scenario(
        "150 rows and 30 columns",
        partial(draw, size=15_000, joins=150, columns=30),
        cases(mean, "raking", "raking, survey", "doubly robust", "imputation"),
    ),
    *(
        Scenario(
            f"a domain of {rows} rows", partial(draw, domain=rows), cases(small, "IPW", "weighted")
        )
        for rows in (10, 30, 100)
    ),
    *(
        Scenario(f"contrast with {rows} rows", partial(draw, domain=rows), cases(contrast, "IPW"))
        for rows in (15, 30)
    ),
    Scenario(
        "Kish design effect near 6.7",
        partial(draw, joins=500, pull=1.8),
        cases(mean, "IPW", "raking", "doubly robust"),
    ),
    Scenario(
        "a survey of 8 clusters",
        partial(in_areas, drawn=8),
        cases(mean, "IPW", "imputation", "doubly robust"),
    ),
    Scenario(
        "a domain with 3 survey clusters",
        partial(in_areas, drawn=40, inside=3),
        cases(small, "imputation"),
    ),
    Scenario(
        "a domain with 1 survey cluster, whose null intervals count as failures",
        partial(in_areas, drawn=40),
        cases(small, "imputation"),
        runs=100,
    ),
    *(
        Scenario(
            f"a sample of {share}%",
            partial(draw, size=10_000, joins=100 * share, domain=10 * share),
            cases(mean, "imputation, census", "imputation", "IPW")
            | {"imputation, census, a domain": partial(small, to_census)},
        )
        for share in (60, 90)
    ),
    Scenario(
        "a domain of 100 units outside the model",
        partial(draw, size=4000, domain=25),
        cases(small, "imputation", "imputation, census")
        | {
            "PMM, census": partial(small, partial(to_census, model=pn.PMM())),
            "imputation, bootstrap": partial(small, partial(imputation, variance=pn.Bootstrap(30))),
        },
    ),
]
