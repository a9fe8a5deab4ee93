"""MRP. Each run draws new effects of 40 areas and 8 sectors. Some areas have no sample rows."""

import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks.coverage.harness import Scenario

AREAS, SECTORS, SIZE = 40, 8, 200_000


@dataclass(frozen=True)
class Data:
    """`cells` has the population's count and realised means. Areas below `unseen` are not drawn."""

    cells: pl.DataFrame
    sample: pl.DataFrame
    reference: object
    unseen: int
    fits: dict = field(default_factory=dict)


def draw(seed, sd=0.5, unseen=6, survey=0):
    rng = np.random.default_rng(seed)
    area, sector, old = (index.ravel() for index in np.indices((AREAS, SECTORS, 2)))
    eta = 0.3 + 0.6 * old + rng.normal(0, sd, AREAS)[area] + rng.normal(0, 0.4, SECTORS)[sector]
    chance = 1 / (1 + np.exp(-eta))
    count = rng.multinomial(SIZE, (share := 1 + sector / 4) / share.sum())
    pull = np.exp(0.8 * old - 0.2 * sector + 1.5 * area / AREAS) * (area >= unseen)
    drawn = rng.binomial(count, 600 * pull / (pull @ count))
    cell, keys = (
        np.repeat(np.arange(count.size), drawn),
        {"area": area, "sector": sector, "old": old},
    )
    y, binary = eta[cell] + rng.standard_normal(cell.size), rng.random(cell.size) < chance[cell]
    rest = count - drawn
    cells = pl.DataFrame(keys).with_columns(
        count=count,
        y=np.bincount(cell, y, count.size) + rng.normal(rest * eta, np.sqrt(rest)),
        binary=np.bincount(cell, binary, count.size) + rng.binomial(rest, chance),
    )
    reference = pn.Population(cells.drop("y", "binary"), count="count")
    if survey:
        rows = pl.DataFrame(keys)[rng.choice(count.size, survey, p=count / SIZE)]
        reference = pn.Survey(rows.with_columns(weight=SIZE / survey), weights="weight")
    return Data(cells, pl.DataFrame(keys)[cell].with_columns(y=y, binary=binary), reference, unseen)


def fit(data, target, variance):
    """Cases share a fit."""
    if (target, variance) not in data.fits:
        family = "gaussian" if target == "y" else "binomial"
        models = {"outcome": "old", "varying": ["area", "sector"], "family": family}
        data.fits[target, variance] = pn.mrp(
            data.sample, target, reference=data.reference, variance=variance, **models
        )
    return data.fits[target, variance]


def draw_until_zero(seed, target, sd):
    """Draw again until the areas' SD is fitted as 0."""
    for attempt in range(10_000):
        data = draw([seed, attempt], sd)
        with warnings.catch_warnings(action="ignore", category=pn.NonprobWarning):
            found = fit(data, target, "analytic").coefficients()
        if found.filter(model="sd", term="area")["estimate"].item() == 0:
            return data
    raise RuntimeError(f"An SD of {sd} is hardly ever fitted as 0.")


def mean(data, target="y", variance="analytic"):
    return fit(data, target, variance).mean(), data.cells[target].sum() / SIZE


def areas(data, seen, target="y", variance="analytic"):
    truth = data.cells.group_by("area").agg(pl.sum(target) / pl.sum("count")).sort("area")
    chosen = slice(data.unseen, None) if seen else slice(data.unseen)
    return fit(data, target, variance).mean(by="area")[chosen], truth[target].to_numpy()[chosen]


def cases(suffix="", **options):
    return {
        f"MRP{suffix}": partial(mean, **options),
        f"MRP{suffix}, sampled areas": partial(areas, seen=True, **options),
        f"MRP{suffix}, areas with no rows": partial(areas, seen=False, **options),
    }


SCENARIOS = [
    Scenario("population", draw, cases()),
    Scenario("population, binary target", draw, cases(target="binary")),
    Scenario("areas that differ little", partial(draw, sd=0.2), cases()),
    Scenario("survey", partial(draw, survey=2000), cases(", bootstrap", variance=pn.Bootstrap(60))),
    Scenario("binary target, SD of 0.35", partial(draw, sd=0.35), cases(target="binary")),
    Scenario(
        "binary target, SD of 0.35 fitted as 0",
        partial(draw_until_zero, target="binary", sd=0.35),
        cases(target="binary"),
        runs=200,
    ),
    Scenario(
        "SD of 0.2 fitted as 0", partial(draw_until_zero, target="y", sd=0.2), cases(), runs=100
    ),
]
