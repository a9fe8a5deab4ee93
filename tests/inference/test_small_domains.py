"""Imputed estimates of domains with few units, of rare answers, and of far tails."""

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtri

import polars_nonprob as pn
from tests.support import PLAIN

SIZE, DOMAIN = 6000, 50


def towns(seed, household=1):
    """Towns of 50 people, which the model does not contain. Households share half their noise."""
    rng, home = np.random.default_rng(seed), np.arange(SIZE) // household
    x = rng.standard_normal(SIZE)
    noise = np.sqrt(0.5) * (rng.standard_normal(SIZE) + rng.standard_normal(SIZE)[home])
    columns = {"x": x, "y": 0.3 * x + noise, "home": home, "town": np.arange(SIZE) // DOMAIN}
    people = pl.DataFrame(columns).with_columns(rare=noise > 1.9)
    return people, people.filter((rng.random(SIZE) < 0.3 + 0.1 * np.tanh(x))[home])


def covered(found, truth):
    return (~(found["ci_lower"] > truth) & ~(found["ci_upper"] < truth)).mean()


@pytest.mark.parametrize(
    ("household", "options"),
    [
        (1, {}),
        (5, {"clusters": "home"}),
        (1, {"variance": pn.Bootstrap(30)}),
        (5, {"variance": pn.Jackknife(20), "clusters": "home"}),
        (1, {"model": pn.PMM()}),
    ],
)
@pytest.mark.parametrize("surveyed", [False, True])
@pytest.mark.filterwarnings("ignore:The sample has no rows")
def test_a_domain_has_the_noise_of_its_own_units(household, options, surveyed):
    people, sample = towns(0, household)
    rows = people.drop("y", "rare")
    half = rows.gather_every(2).with_columns(d=2.0, units=SIZE)
    reference = pn.Survey(half, weights="d", fpc="units") if surveyed else pn.Population(rows)
    found = pn.mass_impute(sample, "y", outcome="x", reference=reference, **options).mean(by="town")
    truth = people.group_by("town").agg(pl.mean("y")).sort("town")["y"]
    assert covered(found, truth) >= 0.9
    error = (found["estimate"] - truth).pow(2).mean()
    assert found["se"].pow(2).mean() == pytest.approx(error, rel=0.35)


def test_the_plain_sandwich_is_for_the_mean_of_the_model():
    people, sample = towns(0)
    fit = pn.mass_impute(sample, "y", outcome="x", reference=pn.Population(people), variance=PLAIN)
    assert fit.mean(by="town")["se"].max() < 0.3 / np.sqrt(DOMAIN)


def test_a_small_domain_may_have_no_event():
    people, sample = towns(1)
    reference = pn.Population(people.drop("rare"))
    fit = pn.mass_impute(sample, "rare", outcome="x", family="binomial", reference=reference)
    truth = people.group_by("town").agg(pl.mean("rare")).sort("town")["rare"]
    assert (truth == 0).mean() > 0.15
    assert covered(fit.mean(by="town"), truth) >= 0.93


def test_imputed_tails_are_unbiased():
    """The sample lies to the right, so only about four of its rows are below the quantile."""
    rng, errors = np.random.default_rng(0), []
    people = pn.Population(pl.DataFrame({"x": ndtri(np.arange(0.5, 3000) / 3000)}))
    for _ in range(12):
        x = rng.normal(0.5, 1, (1000, 1))
        draws = pl.DataFrame(x + rng.standard_normal((1000, 1)), ["y"]).with_columns(x=x[:, 0])
        fit = pn.mass_impute(draws, "y", outcome="x", reference=people, variance=None)
        errors.append(fit.quantile(0.01)["estimate"].item() - np.sqrt(2) * ndtri(0.01))
    assert abs(np.mean(errors)) < 0.1
    assert np.std(errors) < 0.3
