import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import expit

import polars_nonprob as pn
from tests.methods.nonignorable.support import case, matrix
from tests.support import assert_same


def results(fit):
    return {row["test"]: row for row in fit.goodness_of_fit().rows(named=True)}


def test_unadjusted_unif_is_the_wald_statistic_of_the_raw_moments():
    data = case()
    fit = data.fit()
    theta = fit.coefficients()["estimate"].to_numpy()
    mean, y = matrix(data.sample, "x", "z") @ theta[3:6], data.sample["y"].to_numpy()
    nodes, weights = np.polynomial.legendre.leggauss(80)

    def below(upper):
        half = (upper - mean + 10)[:, None] / 2
        grid = upper[:, None] + half * (nodes - 1)
        chance = expit((matrix(data.sample, "x") @ theta[:2])[:, None] + theta[2] * grid)
        return half * chance * stats.norm.pdf(grid, mean[:, None], theta[6]) @ weights

    m = np.arange(1, 6)
    gap = ((below(y) / below(mean + 10))[:, None] ** m).mean(axis=0) - 1 / (m + 1)
    covariance = np.outer(m / (m + 1), m / (m + 1)) / (m[:, None] + m + 1) / y.size
    expected = gap @ np.linalg.solve(covariance, gap)
    found = results(fit)["unif_unadjusted"]
    assert found["statistic"] == pytest.approx(expected, rel=1e-3)
    assert found["p_value"] == pytest.approx(stats.chi2.sf(expected, 5), rel=1e-3)


def test_adjusted_statistics_average_their_degrees_of_freedom():
    runs = [case(seed=seed) for seed in range(25)]
    frames = [data.fit(reference=data.totals).goodness_of_fit() for data in runs]
    means = dict(pl.concat(frames).group_by("test").agg(pl.mean("statistic")).rows())
    # Three standard errors of a mean of 25 chi-squared variables.
    assert means["unif_grouped"] == pytest.approx(25, abs=4.3)
    assert means["unif"] == pytest.approx(5, abs=1.9)
    assert means["unif_unadjusted"] < means["unif"]


def test_wrong_models_are_rejected():
    data = case(log_odds=lambda x, y: -3 + x + 0.5 * (y - 1) ** 2)
    assert results(data.fit(reference=data.totals))["unif_grouped"]["p_value"] < 1e-3
    spread = case().sample.with_columns(pl.col("y") + 1.5 * pl.col("noise") * (pl.col("z") > 1))
    assert results(case().fit(spread))["unif_grouped"]["p_value"] < 1e-3


def test_a_known_sigma_is_kept_and_tested():
    fit = case().fit(sigma=1.5)
    assert fit.coefficients().row(-1)[3:] == pytest.approx((1.5, 0))
    assert results(fit)["unif"]["p_value"] < 1e-3
    assert results(fit.update(sigma=np.hypot(1, 0.4)))["unif"]["p_value"] > 0.01


def test_hosmer_lemeshow_matches_a_dense_computation():
    data = case("binomial")
    sample = data.sample.head(600)
    fit = data.fit(sample)
    theta = fit.coefficients()["estimate"].to_numpy()
    level, share = matrix(sample, "x") @ theta[:2], expit(matrix(sample, "x", "z") @ theta[3:])
    yes, no = share * expit(level + theta[2]), (1 - share) * expit(level)
    order = np.argsort(yes / (yes + no)).reshape(10, -1)
    fitted, observed = (yes / (yes + no))[order].mean(axis=1), sample["y"].to_numpy()[order]
    expected = ((observed.sum(axis=1) - 60 * fitted) ** 2 / (60 * fitted * (1 - fitted))).sum()
    found = results(fit)["hosmer_lemeshow"]
    assert (found["statistic"], found["df"]) == pytest.approx((expected, 8))


def test_too_few_groups_give_no_p_value():
    fit = case("binomial").fit(selection="y", outcome=pl.col("z") > 0)
    with pytest.warns(pn.NonprobWarning, match="too few to test"):
        assert fit.goodness_of_fit()["p_value"].to_list() == [None]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_tests_do_not_depend_on_the_method(family):
    fit = case(family).fit()
    assert_same(fit.update(method="two_sample").goodness_of_fit(), fit.goodness_of_fit(), 1e-6)


def test_unif_refuses_a_binary_target():
    fit = case("binomial").fit(family="gaussian", method="empirical_likelihood")
    with pytest.raises(pn.InputError, match="family='binomial'"):
        fit.goodness_of_fit()
