"""MRP. Each run draws new effects of 40 areas and 8 sectors. Some areas have no sample rows."""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import polars as pl
from scipy.special import expit, softmax

import polars_nonprob as pn
from benchmarks.coverage.harness import Scenario

AREAS, SECTORS, SIZE = 40, 8, 200_000
MODEL = "old + (1 | area) + (1 | sector)"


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


def plainly_differ(sample, target):
    """Whether the areas' residuals vary 15% more than noise, which saves fitting the model."""
    area, y = sample["area"].to_numpy(), sample[target].to_numpy() * 1.0
    x = np.column_stack([np.eye(SECTORS)[sample["sector"]], sample["old"]])
    residual = y - x @ np.linalg.lstsq(x, y)[0]
    return (np.bincount(area, residual) ** 2).sum() > 1.15 * (residual @ residual)


def draw_until_zero(seed, target, sd):
    """Draw again until the areas' SD is fitted as 0."""
    for attempt in range(10_000):
        data = draw([seed, attempt], sd)
        if plainly_differ(data.sample, target):
            continue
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


def draw_family(seed, family, size=SIZE, slopes=False):
    """As `draw`, with 1,000 rows. `cells` has the realised total of y, or of each of its levels."""
    rng = np.random.default_rng(seed)
    area, sector, old = (index.ravel() for index in np.indices((AREAS, SECTORS, 2)))
    width = 3 if family == "multinomial" else 1
    eta = np.outer(0.3 + 0.6 * old, [1, -0.5, 0][:width])
    eta += rng.normal(0, 0.5, (AREAS, width))[area] + rng.normal(0, 0.3, (SECTORS, width))[sector]
    eta += slopes * rng.normal(0, 0.6, (AREAS, 1))[area] * (old[:, None] - 0.3)
    count = rng.multinomial(size, (share := 1 + sector / 4) / share.sum())
    pull = np.exp(0.8 * old - 0.2 * sector + 1.5 * area / AREAS) * (area >= 6)
    drawn = rng.binomial(count, np.minimum(1000 * pull / (pull @ count), 1))
    keys = pl.DataFrame({"area": area, "sector": sector, "old": old})
    cell, rest = np.repeat(np.arange(count.size), drawn), count - drawn
    if family == "poisson":
        rate, months = np.exp(eta[:, 0] - 1), rng.uniform(0.2, 2, cell.size)
        sample = keys[cell].with_columns(months=months, y=rng.poisson(months * rate[cell]))
        totals = rng.poisson(count * rate)[:, None]
    else:
        below = expit(np.array([0.0] if family == "binomial" else [-0.6, 0.5, 1.6]) - eta[:, :1])
        shares = softmax(eta, axis=1) if width > 1 else np.diff(below, prepend=0, append=1)
        seen = rng.multinomial(drawn, shares)
        levels = np.repeat(np.tile(np.arange(shares.shape[1]), count.size), seen.ravel())
        sample, totals = keys[cell].with_columns(y=levels), seen + rng.multinomial(rest, shares)
        totals = totals[:, 1:] if family == "binomial" else totals
    cells = keys.with_columns(count=count, y=totals)
    return Data(cells, sample, pn.Population(cells.drop("y"), count="count"), 6)


def realised(data, by):
    """The (domains, levels) true means."""
    groups = [part for _, part in sorted(data.cells.group_by(by))] if by else [data.cells]
    return np.array([part["y"].to_numpy().sum(axis=0) / part["count"].sum() for part in groups])


def of_family(data, family, by=None, rows=slice(None), known=False, outcome=MODEL):
    if (known, by) not in data.fits:
        if known not in data.fits:
            options = {"exposure": "months"} if family == "poisson" else {}
            if known:
                results = pl.DataFrame(realised(data, "area"), ["0", "1", "2"], orient="row")
                options["known"] = results.with_row_index("area")
            data.fits[known] = pn.mrp(
                data.sample,
                "y",
                outcome=outcome,
                family=family,
                reference=data.reference,
                **options,
            )
        found, joint = data.fits[known], family in ("multinomial", "ordinal")
        data.fits[known, by] = found.proportion("y", by=by) if joint else found.mean(by=by)
    truth = realised(data, by)
    chosen = np.arange(truth.size).reshape(truth.shape)[rows].ravel()
    return data.fits[known, by][chosen], truth.ravel()[chosen]


def by_family(name, family, more=None, outcome=MODEL, **options):
    case = partial(of_family, family=family, outcome=outcome)
    labelled = {
        "MRP": case,
        "MRP, sampled areas": partial(case, by="area", rows=slice(6, None)),
        "MRP, areas with no rows": partial(case, by="area", rows=slice(6)),
    }
    return Scenario(name, partial(draw_family, family=family, **options), labelled | (more or {}))


def draw_pair(seed):
    """A second Gaussian target, whose effects and errors go with the first's."""
    data, rng = draw(seed), np.random.default_rng([seed, 1])
    effect = 8 + rng.normal(0, 0.3, AREAS)
    own = effect[data.sample["area"]] + rng.normal(0, 0.7, data.sample.height)
    count, means = data.cells["count"].to_numpy(), effect[data.cells["area"]]
    cells = data.cells.with_columns(
        other=pl.col("y") * 2 + rng.normal(count * means, 0.7 * count**0.5)
    )
    return replace(data, cells=cells, sample=data.sample.with_columns(other=pl.col("y") * 2 + own))


def ratios(data):
    truth = data.cells.group_by("area").agg(pl.sum("y") / pl.sum("other")).sort("area")
    return fit(data, "y", "analytic").ratio("y", "other", by="area"), truth["y"].to_numpy()


SCENARIOS = [
    Scenario("population", draw, cases()),
    Scenario("population, binary target", draw, cases(target="binary")),
    Scenario("areas that differ little", partial(draw, sd=0.2), cases()),
    Scenario("survey", partial(draw, survey=2000), cases(", bootstrap", variance=pn.Bootstrap(60))),
    Scenario("binary target, SD of 0.35", partial(draw, sd=0.35), cases(target="binary")),
    Scenario("binary target, SD of 0.2", partial(draw, sd=0.2), cases(target="binary")),
    Scenario(
        "binary target, SD of 0.35 fitted as 0",
        partial(draw_until_zero, target="binary", sd=0.35),
        cases(target="binary"),
    ),
    Scenario(
        "SD of 0.2 fitted as 0", partial(draw_until_zero, target="y", sd=0.2), cases(), runs=100
    ),
    by_family("Poisson with an exposure", "poisson"),
    by_family("ordinal, 4 levels", "ordinal"),
    by_family(
        "multinomial, 3 levels",
        "multinomial",
        {
            "MRP with known=, subgroups": partial(
                of_family, family="multinomial", by="old", known=True
            )
        },
    ),
    by_family(
        "binary target, varying slopes",
        "binomial",
        outcome="old + (old | area) + (1 | sector)",
        slopes=True,
    ),
    by_family("binary target, areas of 75 people", "binomial", size=3000),
    Scenario("two correlated targets", draw_pair, {"MRP, ratios by area": ratios}),
]
