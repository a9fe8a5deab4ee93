"""Imputed estimates of domains with few units, of rare answers, and of far tails."""

import warnings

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
    missed = (found["ci_lower"] > truth) | (found["ci_upper"] < truth)
    return 1 - missed.fill_null(False).mean()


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
    noise = (1 + (household - 1) / 2) / DOMAIN
    assert found["se_sample"].pow(2).mean() == pytest.approx(noise, rel=0.25)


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


def test_a_mostly_sampled_domain_keeps_a_variance():
    """Implied weights below 1, and clusters whose totals are small by chance, leave it."""
    people, _ = towns(2, household=5)
    people = people.with_columns(y=pl.col("y").exp())
    sample = people.filter((pl.col("home") % 10 < 6) | (pl.col("home") % 7 == 0))
    options = {"outcome": "x + C(town)", "reference": pn.Population(people), "clusters": "home"}
    found = pn.mass_impute(sample, "y", **options).mean(by="town")
    spread = sample.group_by("town").agg(pl.std("y")).sort("town")["y"]
    assert (found["se"] > 0.2 * spread * np.sqrt(1 / 35 - 1 / DOMAIN)).all()


@pytest.fixture(scope="module")
def rare_answers():
    """A 4% rate in several codings, in 150 domains of 30 rows."""
    rng, size = np.random.default_rng(3), 4500
    columns = {"yes": (rng.random(size) < 0.04) * 1, "asked": (rng.random(size) < 0.7) * 1}
    rows = pl.DataFrame(columns).with_columns(
        percent=100 * pl.col("yes"),
        code=2 - pl.col("yes"),
        spend=pl.col("yes") * rng.gamma(4, 10, size),
        both=pl.col("yes") * pl.col("asked"),
        domain=np.arange(size) // 30,
        w=rng.uniform(50, 150, size),
    )
    return pn.weighted(rows, ["yes", "percent", "code", "spend"], weights="w")


def test_two_values_are_a_share_in_any_coding(rare_answers):
    for result in (rare_answers.mean(by="domain"), rare_answers.contrast("domain")):
        yes, percent, code = (
            result.filter(target=name).select("ci_lower", "ci_upper").to_numpy()
            for name in ("yes", "percent", "code")
        )
        np.testing.assert_allclose(percent, 100 * yes, atol=1e-7)
        offset = 0 if "domain_baseline" in result else 2
        np.testing.assert_allclose(code, offset - yes[:, ::-1], atol=1e-7)


def test_domains_that_are_mostly_zero(rare_answers):
    spend = rare_answers.mean(by="domain").filter(target="spend")
    assert (spend["estimate"] == 0).mean() > 0.2
    assert covered(spend, 0.04 * 40) >= 0.95
    assert covered(rare_answers.ratio("both", "asked", by="domain"), 0.04) >= 0.95
    assert spend.filter(estimate=0)["ci_upper"].max() < 6 * 0.04 * 40


def test_rows_that_are_alike_by_chance():
    rows = pl.DataFrame({"y": [3, 3, 3, 5, 5, 5, *[1, 2, 3, 4, 5] * 10], "w": 10.0})
    domain = (pl.int_range(pl.len()) // 3).clip(0, 2)
    found = pn.weighted(rows.with_columns(domain=domain), "y", weights="w").mean(by="domain")
    assert found["ci_lower"][0] < 2 < 4 < found["ci_upper"][0]
    assert found["ci_lower"][1] < 4
    assert found["ci_upper"][1] == pytest.approx(5)


def test_tail_quantiles_of_small_domains():
    rng = np.random.default_rng(4)
    columns = {"y": rng.standard_normal(24_000), "w": rng.lognormal(4, 0.5, 24_000)}
    rows = pl.DataFrame(columns | {"domain": np.arange(24_000) // 60})
    for q in (0.05, 0.98):
        found = pn.weighted(rows, "y", weights="w").quantile(q, by="domain")
        assert 0.95 < covered(found, ndtri(q)) < 0.995


def outside(seed, shift=0.0, spread=0.0):
    rng, sign = np.random.default_rng(seed), np.arange(2000) % 20 % 2 * 2 - 1
    x, noise = rng.standard_normal((2, 2000))
    y = x + shift * sign + (1 + spread * sign) * noise
    sample = pl.DataFrame({"x": x, "y": y, "domain": np.arange(2000) % 20})
    grid = pl.DataFrame({"x": ndtri(np.arange(0.5, 100) / 100), "units": 1000})
    people = pn.Population(
        grid.join(sample["domain"].unique().to_frame(), how="cross"), count="units"
    )
    return pn.mass_impute(sample, "y", outcome="x", reference=people), shift * sign[:20]


@pytest.mark.filterwarnings("ignore:The outcome model misses")
def test_signs_of_a_missed_difference_widen_the_intervals():
    shares = []
    for seed in range(8):
        fit, truth = outside(seed, shift=0.1)
        shares.append(
            [covered(fit.mean(by="domain", interval=k), truth) for k in ("auto", "normal")]
        )
    widened, plain = np.mean(shares, axis=0)
    assert plain < 0.2 < 0.65 < widened


def test_quantiles_warn_of_tails_that_the_model_misses():
    fit, _ = outside(0, spread=0.5)
    with pytest.warns(pn.NonprobWarning, match="misses how 'y <= "):
        fit.quantile(0.9, by="domain")


def test_margins_take_noise_from_a_survey_of_few_clusters():
    """Twelve equal clusters in four margins leave their residuals 8 of 11 degrees of freedom."""
    rng, psu = np.random.default_rng(5), np.arange(120) // 10
    rows = pl.DataFrame({"psu": psu, "g": (psu % 4).astype(str), "x": rng.standard_normal(120)})
    survey = pn.Survey(rows.with_columns(d=1e6), weights="d", clusters="psu", calibrated="g")
    sample = pl.DataFrame({"x": np.linspace(-4, 4, 50)}).with_columns(y=pl.col("x"))
    fit = pn.mass_impute(sample, "y", outcome="x", reference=survey)
    found, plain = fit.mean(details=True), fit.update(variance=PLAIN).mean()
    assert found["se"].item() == pytest.approx(plain["se"].item() * np.sqrt(11 / 8))
    assert found["df"].item() == pytest.approx(8, rel=0.05)


def test_only_a_model_says_that_a_domain_has_events():
    people, sample = towns(1)
    options = {"outcome": "x", "family": "binomial", "reference": pn.Population(people)}
    found = pn.doubly_robust(sample, "rare", selection="x", **options).mean(by="town")
    none = found.filter(naive=0)
    assert none.height > 30
    assert (none["estimate"] > 0).any()
    assert (none["ci_lower"] == 0).all()


def test_one_heavy_row_among_many_leaves_degrees_of_freedom():
    rng = np.random.default_rng(6)
    weights = np.append(np.full(499, 1e3), 5e4)
    sample = pl.DataFrame({"x": rng.standard_normal(500), "y": rng.standard_normal(500)})
    totals = pn.Totals({"x": weights @ sample["x"].to_numpy()}, size=weights.sum())
    fit = pn.calibrate(
        sample.with_columns(w=weights), "y", on="x", base_weights="w", reference=totals
    )
    with warnings.catch_warnings(action="ignore", category=pn.NonprobWarning):
        assert fit.mean(details=True)["df"].item() == pytest.approx(12, rel=0.02)
