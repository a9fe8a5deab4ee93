"""Without the population's size, results are those of a large one, and weights average 1."""

import warnings
from dataclasses import replace

import polars as pl
import pytest

import polars_nonprob as pn
from tests.catalogue import CATALOGUE, VARIANCES, make_case
from tests.support import TERMS, World, assert_same

pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains", "ignore:The matching bias", "ignore:Trimming"
)
d = pl.col("d")
NORMALISED = d / d.mean()
REFERENCED = [name for name, entry in CATALOGUE.items() if entry.referenced]


def solved(fit, message="average 1, as normalised"):
    with pytest.warns(pn.NonprobWarning, match=f"{message}.*size counts as unknown"):
        warnings.filterwarnings("ignore", "Trimming|The chains|The matching")
        fit.summary()
    return fit


@pytest.mark.parametrize("name", [name for name in REFERENCED if name != "heckman"])
def test_every_estimator_gives_the_limit(name):
    case, entry = make_case(name), CATALOGUE[name]
    options = {"trim": pn.Trim(2, relative=True)} if name == "trimmed" else {}
    fit = solved(case.change(rows=NORMALISED).fit(**options))
    scaled = case.change(rows=d * 1e6)
    large = scaled.fit(reference=replace(World.design(scaled.rows), calibrated="1"), **options)
    if name == "two_arm":
        found, expected = fit.mean().row(0, named=True), large.mean().row(0, named=True)
        assert found["estimate"] == pytest.approx(expected["estimate"], abs=expected["se"] / 2)
        assert fit.coefficients().filter(term="Intercept")["estimate"].is_null().all()
    else:
        assert_same(fit.mean(by="area"), large.mean(by="area"), 1e-5)
    with pytest.raises(pn.InputError, match=r"total\(\) needs the population's size.*size="):
        fit.total()
    summary = fit.summary().row(0, named=True)
    assert summary["reference_size"] is None
    if "weights" in entry.gives:
        weights = fit.weights()
        assert (weights["weight"].mean(), summary["weight_mean"]) == pytest.approx((1, 1))
        assert "propensity" not in weights or weights["propensity"].is_null().all()
        if name != "two_arm":
            assert_same(weights["weight",], large.weights(scale="mean")["weight",], 1e-5)
    for result in entry.results() - {"total", "pooled", "propensities"}:
        assert case.result(result, fit=fit).height or result in entry.empty
    if "bootstrap" in entry.variances:
        resampled = solved(fit.update(variance=VARIANCES["bootstrap"]))
        assert 0 < resampled.mean()["se"].item() < 4 * fit.mean()["se"].item()


@pytest.mark.parametrize("name", REFERENCED)
def test_the_remedies_give_the_fit_of_the_true_weights(name):
    case = make_case(name)
    size, survey = case.rows["d"].sum(), World.design(case.rows.with_columns(NORMALISED))
    tolerance = 0.1 if name == "two_arm" else 1e-6
    true = replace(World.design(case.rows), calibrated="1")
    assert_same(
        case.fit(reference=replace(survey, size=size)).total(),
        case.fit(reference=true).total(),
        tolerance,
    )
    assert_same(
        case.fit(reference=survey, pop_size=size).total(),
        case.fit(reference=true, pop_size=size).total(),
        tolerance,
    )


@pytest.mark.parametrize("variance", ["analytic", pn.Bootstrap(20), pn.Jackknife()], ids=str)
@pytest.mark.parametrize("way", ["size", "pop_size"])
def test_a_size_that_is_given_adds_no_variance(world, way, variance):
    survey, size = World.design(world.rows.with_columns(NORMALISED)), 1e12
    sample = world.sample.with_columns(pl.col("y") + 50)
    fit = solved(pn.calibrate(sample, "y", on="g + x", reference=survey, variance=variance))
    given = {"reference": replace(survey, size=size)} if way == "size" else {"pop_size": size}
    assert fit.update(**given).total()["se"].item() / size == pytest.approx(
        fit.mean()["se"].item(), rel=1e-6
    )


def test_replicate_weights_are_rescaled_too(world):
    rows = world.rows.with_columns(
        (d * (1 + (pl.col("z") * k).sin() / 3)).alias(f"r{k}") for k in (5, 6, 7)
    )
    names = ["r5", "r6", "r7"]
    survey = pn.Survey(rows, weights="d", replicates=pn.Replicates(names))
    small = replace(survey, frame=rows.with_columns(pl.col("d", *names) / 10), size=rows["d"].sum())
    fit = pn.ipw(world.sample, "y", selection=TERMS, reference=replace(survey, calibrated="1"))
    assert_same(fit.update(reference=small).total(by="area"), fit.total(by="area"))


@pytest.mark.parametrize("kept", [pl.lit(True), NORMALISED > 0.9, NORMALISED > 1.3])
def test_weights_that_averaged_one_before_a_filter(world, kept):
    rows = world.rows.with_columns(NORMALISED).filter(kept)
    survey = pn.Survey(rows, weights="d")
    fit = solved(pn.calibrate(world.sample, "y", on="x", reference=survey), "average")
    assert_same(fit.mean(), fit.update(reference=replace(survey, size=1e12)).mean(), 1e-7)


@pytest.mark.parametrize("times", [0.01, 1, 1.1])
def test_totals_scaled_to_the_sample(world, times):
    size = times * world.sample.height
    shares = {"g": {"a": 0.4, "b": 0.35, "c": 0.25}}
    fit = pn.calibrate(world.sample, "y", on="g", reference=pn.Totals.from_means(shares, size=size))
    large = fit.update(reference=pn.Totals.from_means(shares, size=1e12))
    assert_same(solved(fit, "The totals are for").mean(), large.mean(), 1e-7)


def test_what_needs_the_size_says_so(world):
    case = make_case("heckman")
    survey = World.design(world.rows.with_columns(NORMALISED))
    fit = pn.ipw(world.sample, "y", selection="g + x", reference=survey, variance=pn.Bootstrap(3))
    calls = [
        case.change(rows=NORMALISED).fit().mean,
        fit.update(link="probit").mean,
        fit.update(selection="g - 1").mean,
        lambda: fit.update().replicates(statistic="total"),
        lambda: fit.update().sensitivity(0.1, statistic="total"),
    ]
    for call in calls:
        with pytest.warns(pn.NonprobWarning), pytest.raises(pn.InputError, match="needs the pop"):
            call()
    coefficients = solved(fit).coefficients()
    assert coefficients["estimate"].is_null().to_list() == [True, False, False, False]
    assert_same(solved(fit.update(start=coefficients)).mean(), fit.mean(), 1e-5)


def test_weights_for_hand_over(world, tmp_path):
    sample = world.sample.with_columns(n=1 + pl.col("flag"))
    options = {"on": TERMS, "reference": world.survey, "case_weights": "n"}
    fit = pn.calibrate(sample, "y", variance=pn.Bootstrap(3), **options)
    weights = fit.weights()["weight"]
    mean = weights.sum() / sample["n"].sum()
    assert fit.weights(scale="mean")["weight"].to_list() == pytest.approx(list(weights / mean))
    assert_same(
        pl.read_parquet(fit.write_weights(tmp_path, scale="mean")), fit.weights(scale="mean")
    )
    replicate = fit.replicate_weights(scale="mean")["weight_2"] * mean
    assert replicate.to_list() == pytest.approx(fit.replicate_weights()["weight_2"].to_list())
    with pytest.warns(pn.NonprobWarning, match="Trimming"):
        trimmed = fit.update(trim=pn.Trim(1.5, lower=0.7, relative=True)).weights(scale="mean")
    each = trimmed["weight"] / trimmed["n"]
    assert (each.min(), each.max()) == pytest.approx((0.7, 1.5))


SHARES = {"g": {"a": 0.4, "b": 0.35, "c": 0.25}}


@pytest.mark.parametrize("times", [0.01, 1, 500])
def test_bounds_are_on_base_weights_that_average_one(world, times):
    base = 1 + pl.col("flag")
    options = {"on": "g", "base_weights": "base", "method": "logit", "bounds": (0.3, 3)}
    fit = pn.calibrate(
        world.sample.with_columns(base=base * times),
        "y",
        reference=pn.Totals.from_shares(SHARES),
        **options,
    )
    large = pn.calibrate(
        world.sample.with_columns(base=base / base.sum() * 1e12),
        "y",
        reference=pn.Totals.from_shares(SHARES, size=1e12),
        **options,
    )
    assert_same(fit.mean(), large.mean(), 1e-7)


def test_no_total_is_shown_on_another_scale_than_the_weights(world):
    shares, rows = pn.Totals.from_shares(SHARES), world.sample.height
    fit = pn.calibrate(world.sample, "y", on="g", reference=shares)
    with pytest.raises(pn.ConvergenceError, match=f"has {0.4 * rows:,.6g} units"):
        fit.update(bounds=(0.999, 1.001)).mean()
    trimmed = fit.update(trim=1.05)
    with pytest.warns(pn.NonprobWarning, match=f"against {0.4 * rows:,.8g}\\)"):
        weights = trimmed.weights()
    found = weights.filter(g="a")["weight"].sum() - 0.4 * rows
    assert trimmed.balance()["total_difference"][0] == pytest.approx(found)
    assert "an unknown number in the population" in repr(trimmed)
