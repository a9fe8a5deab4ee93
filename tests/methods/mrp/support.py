"""A poll with a target of every family, and its population's cells."""

from functools import cache

import numpy as np
import polars as pl
from scipy.special import expit, softmax

import polars_nonprob as pn

AREAS, PARTIES = 14, ["blue", "green", "red"]
GRADES = pl.Enum(["low", "middle", "high"])
TARGETS = {
    "gaussian": "y",
    "binomial": "yes",
    "poisson": "visits",
    "ordinal": "grade",
    "multinomial": "vote",
}


def make(seed=0, size=900):
    """The last area has no rows in the sample."""
    rng = np.random.default_rng(seed)
    area, age, sex = (index.ravel() for index in np.indices((AREAS, 4, 2)))
    x = rng.normal(1, 1, area.size)
    eta = (
        -0.3
        + 0.5 * sex
        + 0.3 * x
        + rng.normal(0, 0.7, AREAS)[area]
        + np.linspace(-0.5, 0.5, 4)[age]
    )
    eta += rng.normal(0, 0.4, AREAS)[area] * x
    shares = softmax(np.outer(eta, [0, -0.4, 0.8]) + rng.normal(0, 0.5, (AREAS, 3))[area], axis=1)
    cells = pl.DataFrame({"area": [f"a{k:02}" for k in area], "age": age, "sex": sex, "x": x})
    row = rng.choice(np.flatnonzero(area < AREAS - 1), size)
    eta, months = eta[row], rng.uniform(0.5, 3, size)
    sample = cells[row].with_columns(
        y=eta + rng.standard_normal(size),
        yes=(rng.random(size) < expit(eta)) * 1,
        months=months,
        visits=rng.poisson(months * np.exp(eta / 2)),
        grade=GRADES.categories.cast(GRADES).gather(
            np.digitize(eta + rng.logistic(size=size), [-0.5, 1])
        ),
        vote=pl.Series(PARTIES).gather(
            (rng.random((size, 1)) > shares[row].cumsum(axis=1)).sum(axis=1)
        ),
    )
    return sample, cells.with_columns(count=rng.integers(20_000, 90_000, area.size))


SAMPLE, CELLS = make()
CENSUS = pn.Population(CELLS, count="count")
MODEL = "sex + x + (1 | area) + (1 | age)"


def fit(family, sample=SAMPLE, target=None, **options):
    defaults = {"outcome": MODEL, "reference": CENSUS, "family": family}
    defaults |= {"exposure": "months"} if family == "poisson" else {}
    return pn.mrp(sample, TARGETS[family] if target is None else target, **defaults | options)


@cache
def shared(family):
    return fit(family)


def estimates(found, family, **options):
    """The means, or the shares of a joint model."""
    joint = family in ("multinomial", "ordinal")
    return found.proportion(TARGETS[family], **options) if joint else found.mean(**options)


def values(found, model, column="estimate"):
    return found.coefficients().filter(model=model)[column].to_numpy()


def warned(found):
    return set(found.warnings()["kind"])
