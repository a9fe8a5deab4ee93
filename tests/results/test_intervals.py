"""The automatic intervals and their details, against formulas and simulated truths."""

import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_nonprob as pn
from polars_nonprob.inference.intervals import Confidence, Spread
from tests.support import TERMS, assert_same

Z, LIMITS = stats.norm.ppf(0.975), ("ci_lower", "ci_upper")
ROW = pl.int_range(pl.len())


def ipw(world, target, sample=None, **options):
    sample = world.sample if sample is None else sample
    return pn.ipw(sample, target, selection=TERMS, reference=world.survey, **options)


def imputation(world, target, outcome=TERMS, **options):
    return pn.mass_impute(world.sample, target, outcome=outcome, reference=world.survey, **options)


def robust(world, target, **options):
    models = {"selection": TERMS, "outcome": TERMS}
    return pn.doubly_robust(world.sample, target, reference=world.survey, **models, **options)


def kish(weights):
    return weights.sum() ** 2 / (weights**2).sum()


def wilson(share, n):
    half = Z * np.sqrt(share * (1 - share) / n + Z**2 / (4 * n**2))
    return (share + Z**2 / (2 * n) + np.array([-half, half])) / (1 + Z**2 / n)


@pytest.fixture(scope="module")
def sample(world):
    """`rare` is 0 in all 8 rows of the domain `small`."""
    return world.sample.with_columns(small=ROW < 8, rare=(ROW % 11 == 10))


def test_degrees_give_t_and_their_absence_the_normal():
    ones = np.ones((1, 3))
    spread = Spread(0 * ones, ones, ones, 0 * ones, degrees=np.array([[4, np.nan, np.inf]]))
    auto, normal = Confidence(0.95, "auto", 9), Confidence(0.95, "normal", 9)
    np.testing.assert_allclose(auto.bounds(spread)[1], [[stats.t.ppf(0.975, 4), Z, Z]])
    np.testing.assert_allclose(auto.bounds(replace(spread, degrees=None))[1], Z)
    np.testing.assert_allclose(normal.bounds(spread)[1], Z)


def test_no_events_give_wilsons_interval_at_kishs_size(world, sample):
    fit = ipw(world, "rare", sample)
    weights = fit.weights().filter("small")["weight"]
    expected = wilson(0, kish(weights))
    assert fit.mean(by="small").select(LIMITS).row(1) == pytest.approx(expected, abs=1e-12)
    assert fit.total(by="small").select(LIMITS).row(1) == pytest.approx(expected * weights.sum())
    assert fit.mean(by="small", interval="normal").select(LIMITS).row(1) == (0, 0)
    opposite = fit.update(target=~pl.col("rare")).mean(by="small")
    assert opposite.select(LIMITS).row(1) == pytest.approx(1 - expected[::-1])


def test_equal_weights_give_wilsons_interval():
    frame = pl.select(x=pl.int_range(400) % 2, y=pl.int_range(400) < 40)
    totals = pn.Totals({"x": 5e7}, size=1e8)
    found = pn.calibrate(frame, "y", on="x", reference=totals).mean()
    assert found.select(LIMITS).row(0) == pytest.approx(wilson(0.1, 400), rel=2e-3)


@pytest.mark.parametrize("estimator", [ipw, imputation, robust])
@pytest.mark.parametrize("variance", ["analytic", pn.Bootstrap(20)])
def test_a_mean_and_a_proportion_agree(world, estimator, variance):
    options = {} if estimator is ipw else {"family": "binomial"}
    fit = estimator(world, "binary", variance=variance, **options)
    shares = fit.proportion("binary", by="g", details=True).filter(level=1).drop("level")
    assert_same(shares, fit.mean(by="g", details=True), 1e-5)


def test_a_linear_model_of_a_share_stays_within_0_and_1(world):
    fit = imputation(world, (pl.col("y") > 4).alias("high"), family="gaussian")
    with warnings.catch_warnings(action="ignore"):
        auto, normal = (fit.mean(by=pl.col("x") > -1.5, interval=i) for i in ("auto", "normal"))
    assert normal["estimate"][0] < 0 == auto["estimate"][0] == auto["ci_lower"][0]
    assert 0 < auto["ci_upper"][0] < 0.3


def test_only_0_and_1_make_a_share(world):
    halves = (pl.col("binary") + pl.col("flag")).truediv(2).alias("t")
    found = ipw(world, halves).mean().row(0, named=True)
    assert found["ci_lower"] + found["ci_upper"] == pytest.approx(2 * found["estimate"])


def test_a_contrast_of_shares_is_newcombes(world, sample):
    fit = ipw(world, "rare", sample)
    found = fit.contrast("small", details=True).row(0, named=True)
    (p, p_low, p_high), (q, q_low, q_high) = fit.mean(by="small").select("estimate", *LIMITS).rows()
    assert found["ci_lower"] == pytest.approx(q - p - np.hypot(q - q_low, p_high - p))
    assert found["ci_upper"] == pytest.approx(q - p + np.hypot(q_high - q, p - p_low))
    assert found["p_value"] > 0.3
    assert fit.contrast("small", interval="normal", details=True)["p_value"][0] < 1e-6


@pytest.mark.parametrize(
    ("target", "options", "interval"),
    [
        ("y", {}, "auto"),
        ("y", {}, "normal"),
        ("y", {}, "t"),
        ("y", {"variance": pn.Bootstrap(100)}, "percentile"),
        ("y", {"trim": (0.02, 0.98)}, "auto"),
        ("binary", {}, "auto"),
        (pl.col("y").exp(), {}, "auto"),
    ],
)
def test_the_interval_reaches_0_at_the_p_value(world, target, options, interval):
    fit = ipw(world, target, **options)
    p = fit.contrast("area", interval=interval, details=True)["p_value"]
    assert p.min() < 0.9
    found = fit.contrast("area", interval=interval, level=1 - p.min())
    assert min(map(abs, found.select(LIMITS).row(p.arg_min()))) < 1e-7


def test_details_follow_each_base_and_domain(world):
    sample = world.sample.with_columns(asked=pl.when(pl.col("z") > 0).then("y"))
    fit = ipw(world, ["y", "asked"], sample, target_nulls="skip")
    found, rows = fit.mean(by="g", details=True), fit.weights()
    expected = [
        kish(rows.filter(g=g).drop_nulls(y)["weight"]) for g in "abc" for y in ("y", "asked")
    ]
    np.testing.assert_allclose(found["effective_n"], expected)
    np.testing.assert_allclose(found["design_effect"], found["n"] / np.array(expected))
    margin = stats.t.ppf(0.975, found["df"]) * found["se"]
    np.testing.assert_allclose(found["ci_upper"] - found["estimate"], margin, rtol=0.02)


def test_every_frame_of_estimates_has_details(world):
    survey = world.design(world.rows.with_columns(y=pl.col("x") + 2))
    fit = ipw(world, "y", world.sample.lazy()).update(reference=survey)
    calls = [
        fit.mean,
        fit.total,
        fit.pooled,
        lambda **o: fit.proportion("party", **o),
        lambda **o: fit.ratio("y", "count", **o),
        lambda **o: fit.quantile([0.3, 0.5], **o),
        lambda **o: fit.sensitivity(0, **o),
        lambda **o: pn.compare({"one": fit}, **o),
    ]
    size = kish(fit.weights().collect()["weight"])
    for call in calls:
        found = call(details=True).collect()
        assert_same(found.drop("df", "effective_n", "design_effect"), call().collect())
        np.testing.assert_allclose(found["effective_n"], size)
    with pytest.raises(pn.OptionError, match="details"):
        fit.mean(details="yes")
    assert fit.update(variance=None).mean(interval="normal").collect()["ci_lower"][0] is None


def test_skew_lengthens_its_own_side_and_covers():
    rng, size = np.random.default_rng(0), 150
    frame = pl.DataFrame({"y": rng.lognormal(0, 1.5, 600 * size), "x": rng.random(600 * size)})
    frame = frame.with_columns(run=ROW // size, minus=-pl.col("y"))
    totals = pn.Totals({"x": 5.5e7}, size=1e8)
    fit = pn.calibrate(frame, ["y", "minus"], on="x", reference=totals)
    with pytest.warns(pn.NonprobWarning, match="so skewed"):
        fit.mean(by=pl.col("x") < 1e-4)
    with warnings.catch_warnings(action="ignore"):
        auto, normal = (fit.mean(by="run", interval=kind) for kind in ("auto", "normal"))
    covers = pl.lit(np.exp(1.5**2 / 2)).is_between(*map(pl.col, LIMITS)).mean()
    assert normal.filter(target="y").select(covers).item() < 0.9
    assert 0.93 < auto.filter(target="y").select(covers).item() < 0.985
    mirrored = -auto.filter(target="minus")["ci_lower"]
    np.testing.assert_allclose(auto.filter(target="y")["ci_upper"], mirrored)


@pytest.mark.parametrize("estimator", [ipw, robust])
def test_a_trimmed_interval_holds_the_untrimmed_one(world, estimator):
    plain, trimmed = estimator(world, "y"), estimator(world, "y", trim=(0.1, 0.9))
    for result in (lambda f, **o: f.mean(by="g", **o), lambda f, **o: f.quantile(0.5, **o)):
        before, found = result(plain), result(trimmed, details=True)
        np.testing.assert_allclose(found["trim_shift"], found["estimate"] - before["estimate"])
        normal = result(trimmed, interval="normal")
        for other in (before, normal):
            assert (found["ci_lower"] <= other["ci_lower"] + 1e-9).all()
            assert (found["ci_upper"] >= other["ci_upper"] - 1e-9).all()
    assert "trim_shift" not in plain.mean(details=True).columns


def test_imputed_quantiles_are_right_under_a_gaussian_model():
    """Every x has the same normal scores as its errors, so there is no sampling noise."""
    scores = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    x, e = np.repeat(scores[5::10] + 0.8, 400), np.tile(scores, 40)
    population = pl.DataFrame({"x": np.clip(scores, x.min(), x.max())})
    reference = pn.Population(population.with_columns(count=1000), count="count")
    fit = pn.mass_impute(pl.DataFrame({"x": x, "y": x + e}), "y", outcome="x", reference=reference)
    shares = [0.05, 0.25, 0.75, 0.95]
    found = fit.quantile(shares)["estimate"].to_numpy()
    reached = stats.norm.cdf(found[:, None] - population["x"].to_numpy()).mean(axis=1)
    np.testing.assert_allclose(reached, shares, atol=2.5e-4)


@pytest.mark.parametrize("interval", ["auto", "percentile"])
def test_a_tail_without_rows_has_a_null_limit(world, interval):
    variance = pn.Bootstrap(40) if interval == "percentile" else "analytic"
    found = imputation(world, "y", variance=variance).quantile([0.002, 0.998], interval=interval)
    assert found["ci_lower"][0] is None and found["ci_upper"][1] is None
    assert found["ci_upper"][0] > found["estimate"][0]


def test_domains_that_the_model_misses_and_the_remedies(world):
    target = (pl.col("y") + 0.8 * (pl.col("area") == "west")).alias("t")
    fit = imputation(world, target)
    results = (
        lambda f: f.mean(by="area"),
        lambda f: f.contrast("area"),
        lambda f: f.quantile(0.5, by="area"),
        lambda f: f.update(model=pn.NN(5)).mean(by="area"),
    )
    for result in results:
        with pytest.warns(
            pn.NonprobWarning, match="area=west lie .* above|'t <= .*west lie .* below"
        ):
            result(fit)
    truth = world.population.filter(area="west").select(target.mean()).item()
    for remedy in (fit.update(outcome=f"{TERMS} + area"), robust(world, target)):
        low, high = remedy.mean(by="area").select(LIMITS).row(3)
        assert low < truth < high
    assert imputation(world, "y").mean(by="area").height == 4


def test_domains_that_the_sample_lacks(world):
    with pytest.warns(pn.NonprobWarning, match="The sample lacks 'stratum'"):
        imputation(world, "y").mean(by=["g", "stratum"])


def test_copies_within_clusters_are_no_evidence(world, sample):
    copies = pl.concat([sample.with_columns(person=ROW)] * 8)
    survey = world.design(world.rows.with_columns(pl.col("d") * 100))
    fit = pn.mass_impute(copies, "y", outcome=TERMS, reference=survey)
    with pytest.warns(pn.NonprobWarning, match="misses how"):
        fit.mean(by="area")
    assert fit.update(clusters="person").mean(by="area").height == 4
    fit = pn.ipw(copies, "rare", selection=TERMS, reference=survey, clusters="person")
    once = fit.update(frame=sample, clusters=None).mean(by="small")["ci_upper"][1]
    assert fit.mean(by="small")["ci_upper"][1] == pytest.approx(once, rel=0.15)
