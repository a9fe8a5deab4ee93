import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.support import PLAIN, TERMS, assert_same, triple

OUTSIDE_THE_MODEL = pytest.mark.filterwarnings("ignore:The outcome model misses how")


@pytest.fixture(params=["ipw", "mass_impute", "doubly_robust"])
def fit(request, world):
    models = {"ipw": ["selection"], "mass_impute": ["outcome"]}.get(
        request.param, ["selection", "outcome"]
    )
    function = getattr(pn, request.param)
    return function(world.sample, "y", reference=world.survey, **dict.fromkeys(models, TERMS))


@pytest.fixture
def ipw(world):
    return pn.ipw(world.sample, "y", selection=TERMS, reference=world.survey)


def test_proportions_are_means_of_indicators(fit):
    found = fit.proportion("party", by="area")
    indicators = [(pl.col("party") == level).alias(level) for level in ("left", "middle", "right")]
    expected = fit.update(target=indicators).mean(by="area")
    assert found["level"].to_list() == expected["target"].to_list()
    columns = ["area", "estimate", "se", "naive", "n"]
    assert_same(found.select(columns), expected.select(columns), 1e-8)


def test_non_linear_shares_sum_to_one_and_agree_with_the_bootstrap(world):
    options = {"outcome": TERMS, "family": "binomial", "reference": world.survey}
    fit = pn.mass_impute(world.sample, "party", **options)
    found = fit.proportion("party")
    assert found["estimate"].sum() == pytest.approx(1)
    resampled = fit.update(variance=pn.Jackknife(300)).proportion("party")
    assert resampled["se"].to_list() == pytest.approx(found["se"].to_list(), rel=0.08)


def test_intervals_of_rare_shares_stay_inside_and_open(ipw):
    found = ipw.proportion((pl.col("y") > 6) & (pl.col("g") != "a"), by="g").filter("level")
    assert found["estimate"].min() == 0 < found["estimate"].max() < 0.02
    assert (found["ci_lower"] >= 0).all()
    assert (found["ci_upper"] > found["estimate"] + 0.003).all()
    assert (found["estimate"] - 1.96 * found["se"]).min() < 0


def test_ratio_is_the_linearised_mean(fit):
    found = fit.ratio("count", "y", by="g").filter(g="b")
    ratio, denominator = found["estimate"].item(), fit.mean(by="g")["estimate"][1]
    linear = fit.update(target=(pl.col("count") - ratio * pl.col("y")) / denominator).mean(by="g")
    assert triple(linear, 1) == pytest.approx((0, *triple(found)[1:]), abs=1e-10)


def test_results_on_further_columns_do_not_depend_on_earlier_ones(world):
    options = {"outcome": "g + flag", "reference": world.survey, "variance": pn.Bootstrap(30)}
    fit = pn.mass_impute(world.sample, "binary", **options)
    expected = fit.update().ratio("count", "binary")
    fit.ratio("count", "binary", by="area")
    assert_same(fit.ratio("count", "binary"), expected, 1e-7)


def test_contrasts_have_the_covariance_of_their_domains(fit):
    found, means = fit.contrast("g", all_pairs=True), fit.mean(by="g")["estimate"]
    assert found.select("g", "g_baseline").rows() == [("b", "a"), ("c", "a"), ("c", "b")]
    assert found["estimate"][2] == pytest.approx(means[2] - means[1])
    jackknife = fit.update(variance=pn.Jackknife(1000))
    draws = jackknife.replicates(by="g").pivot("g", index="replicate", values="estimate")
    deviations = draws["c"] - draws["b"] - found["estimate"][2]
    se = np.sqrt((jackknife.replicate_scales()["scale"] * deviations**2).sum())
    assert found["se"][2] == pytest.approx(se, rel=0.03)
    assert jackknife.contrast("g", baseline="b")["se"][1] == pytest.approx(se)


def test_contrast_within(ipw):
    found = ipw.contrast("flag", within="g", baseline=1)
    means = ipw.mean(by=["g", "flag"])["estimate"].to_numpy()
    assert found.columns[:4] == ["g", "flag", "flag_baseline", "target"]
    assert found["estimate"].to_list() == pytest.approx(means[::2] - means[1::2])
    with pytest.raises(pn.InputError, match="baseline='d'"):
        ipw.contrast("g", baseline="d")


def test_weighted_quantiles_and_woodruff_intervals(ipw):
    ipw = ipw.update(variance=PLAIN)
    rows = ipw.weights().filter(g="b")

    def inverse(share):
        return np.quantile(rows["y"], share, weights=rows["weight"], method="inverted_cdf")

    found = ipw.quantile([0.1, 0.5], by="g").filter(g="b", quantile=0.5).row(0, named=True)
    margin = 1.959964 * ipw.update(target=pl.col("y") <= inverse(0.5)).mean(by="g")["se"][1]
    expected = inverse(0.5), inverse(0.5 - margin), inverse(0.5 + margin)
    assert (found["estimate"], found["ci_lower"], found["ci_upper"]) == expected
    assert found["se"] == pytest.approx((expected[2] - expected[1]) / 2 / 1.959964)
    assert found["naive"] == np.quantile(rows["y"], 0.5, method="inverted_cdf")
    assert ipw.quantile(0.9999)["ci_upper"].item() is None


@pytest.mark.parametrize("target", ["y", "count", pl.col("y").clip(2)], ids=["y", "count", "atom"])
def test_quantiles_are_the_targets_not_the_predictions(fit, world, target):
    shares = [0.05, 0.3, 0.6, 0.95]
    found = fit.update(target=target).quantile(shares, level=0.999)
    truth = np.quantile(world.population.select(target), shares, method="inverted_cdf")
    assert ((found["ci_lower"] <= truth) & (found["ci_upper"] >= truth)).all()
    assert (found["ci_upper"] - found["ci_lower"]).max() <= 1.5


def test_bootstrap_quantiles_agree(fit):
    analytic = fit.quantile(0.5, by="flag")
    resampled = fit.update(variance=pn.Bootstrap(200)).quantile(
        0.5, by="flag", interval="percentile"
    )
    assert resampled["estimate"].equals(analytic["estimate"])
    assert resampled["se"].to_list() == pytest.approx(analytic["se"].to_list(), rel=0.25)


@OUTSIDE_THE_MODEL
def test_many_domains_agree_with_few(fit):
    """More domains than parameters take another route through the quadratic forms."""
    bins = (pl.col("z") * 4).round().clip(-7, 7).alias("bin")
    many, few = fit.mean(by=[bins, "flag"]), fit.mean(by=((bins == 0) & (pl.col("flag") == 1)))
    assert triple(many.filter(bin=0, flag=1)) == pytest.approx(triple(few, 1), rel=1e-9)


@OUTSIDE_THE_MODEL
def test_by_columns_keep_their_types_and_order(fit, world):
    change = [
        pl.col("area").cast(pl.Enum(["west", "east", "south", "north"])),
        pl.when(pl.col("z") > 0).then(pl.date(2020, 1, 1 + pl.col("flag"))).alias("day"),
    ]
    sample, survey = (
        world.sample.with_columns(change),
        world.design(world.rows.with_columns(change)),
    )
    found = fit.update(frame=sample, reference=survey).mean(by=["area", "day"])
    expected = sample.group_by("area", "day").len("n").sort("area", "day", nulls_last=True)
    assert_same(found.select("area", "day", "n"), expected.cast({"n": pl.Int64}))


def test_a_single_row_gives_no_interval(ipw, world):
    sample = world.sample.with_columns(first=pl.int_range(pl.len()) == 0)
    with pytest.warns(pn.NonprobWarning, match="single row"):
        found = ipw.update(frame=sample).mean(by="first")
    assert found["se"].is_null().to_list() == [False, True]
    assert found["estimate"][1] == pytest.approx(sample["y"][0])


def test_balance(ipw, world):
    rows, survey = ipw.weights(), world.rows
    found = ipw.balance(["z", "area"]).row(0, named=True)
    mean = np.average(survey["z"], weights=survey["d"])
    sd = np.sqrt(np.average((survey["z"] - mean) ** 2, weights=survey["d"]))
    before, after = rows["z"].mean(), np.average(rows["z"], weights=rows["weight"])
    difference = rows["z"].dot(rows["weight"]) - survey["z"].dot(survey["d"])
    expected = mean, before, after, (before - mean) / sd, (after - mean) / sd, difference
    assert tuple(found.values())[1:] == pytest.approx(expected)
    assert ipw.balance()["term"].to_list() == ["x", "g[a]", "g[b]", "g[c]", "flag"]
