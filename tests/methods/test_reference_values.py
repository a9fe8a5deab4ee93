"""Values on real data: the reference table, and what the nonprobsvy paper prints."""

import polars as pl
import pytest

import polars_nonprob as pn

PAPER_COEFFICIENTS = """
-0.6528 0.8378 0.1995 0.1048 -0.1576 -0.6099 -0.8415 0.7639 1.1781 0.2225 -0.0375 -0.4067 0.2029
0.5786 -0.6102 0.3274 0.0590 0.7727 -0.3778 -0.3337 -0.6517 0.4118 -1.4264 0.0617 -0.4068 0.8003
-0.6935 1.2510 0.3029 0.2223 -0.3641 -1.0292
"""


def fit_of(row, study):
    options = {"reference": study.survey, "pop_size": row["pop_size"]}
    if row["estimator"] != "mi":
        options |= {"selection": study.terms, "link": row["link"]}
        bias_min = row["method"] == "bias_min"
        options |= {"minimize_bias": True} if bias_min else {"method": row["method"]}
    if row["estimator"] != "ipw":
        options |= {"outcome": study.terms, "family": row["family"]}
    function = {"ipw": pn.ipw, "mi": pn.mass_impute, "dr": pn.doubly_robust}[row["estimator"]]
    return function(study.sample, study.target, **options)


def test_expected_values(shared, vacancies, nhanes):
    expected = pl.read_csv(shared / "reference/expected.csv")
    assert expected.height == 37
    for row in expected.filter(pl.col("method").ne_missing("wvl")).iter_rows(named=True):
        fit = fit_of(row, {"vacancies": vacancies, "nhanes": nhanes}[row["data"]])
        found = fit.mean(by="size").filter(size=row["domain"][-1]) if row["domain"] else fit.mean()
        assert found["estimate"].item() == pytest.approx(row["estimate"], abs=1e-7), row
        for name in ("se", "se_sample", "se_reference"):
            assert found[name].item() == pytest.approx(row[name], rel=1e-5), row


@pytest.fixture(scope="module")
def ipw(vacancies):
    v = vacancies
    return v.sample.nonprob.ipw(v.target, selection=v.terms, reference=v.survey)


def test_paper_coefficients(ipw):
    printed = [float(word) for word in PAPER_COEFFICIENTS.split()]
    assert ipw.coefficients()["estimate"].to_list() == pytest.approx(printed, abs=1e-4)


def test_paper_weight_summary(ipw):
    summary = ipw.summary()
    spread = summary.select("weight_min", "weight_mean", "weight_median", "weight_max").row(0)
    assert spread == pytest.approx((1.1693, 5.6612, 4.3334, 49.9504), abs=1e-4)
    assert summary["weight_sum"].item() == pytest.approx(52898.13, abs=0.01)
    assert ipw.weights()["weight"].sum() == pytest.approx(52898.13, abs=0.01)


def test_paper_balance(ipw):
    table = ipw.balance("size")
    assert table["term"].to_list() == ["size[L]", "size[M]", "size[S]"]
    assert table["total_difference"].to_list() == pytest.approx([-367.6, -228.5, 1624.2], abs=0.1)
    assert ipw.update(method="calibrated").balance()["total_difference"].abs().max() < 1e-7


def test_nhanes_replicate_weights(shared, nhanes):
    frame = pl.read_parquet(shared / "data/nhanes_replicate_weights.parquet")
    replicates = pn.Replicates(pl.selectors.starts_with("bw"), scale=1 / 80)
    survey = pn.Survey(frame, weights="wts_sp1", replicates=replicates)
    fit = nhanes.sample.nonprob.mass_impute(nhanes.target, outcome=nhanes.terms, reference=survey)
    for found in (fit.mean(), fit.update(variance=pn.Jackknife(20)).mean()):
        assert found["estimate"].item() == pytest.approx(1.5448507697, abs=1e-9)
        assert found["se_reference"].item() == pytest.approx(0.0070576444, rel=1e-7)


# About one replicate in 500 puts region 6's survey total below its count in the register.
@pytest.mark.filterwarnings(r"ignore:\d of 2,000 replicates failed")
@pytest.mark.parametrize("estimator", ["ipw", "mi", "dr"])
def test_bootstrap_agrees_with_the_sandwich(vacancies, estimator):
    row = {"estimator": estimator, "method": "mle", "link": "logit", "family": "binomial"}
    fit = fit_of(row | {"pop_size": None}, vacancies)
    resampled = fit.update(variance=pn.Bootstrap(2000)).mean()
    assert resampled["estimate"].item() == fit.mean()["estimate"].item()
    assert resampled["se"].item() == pytest.approx(fit.mean()["se"].item(), rel=0.07)
