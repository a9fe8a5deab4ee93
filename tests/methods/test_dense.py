"""Estimates and both standard errors against stacked equations with numerical Jacobians."""

import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import polars_nonprob as pn
from tests.support import TERMS, assert_same, dense, dense_sandwich, triple

LINKS = {
    "logit": (special.expit, stats.logistic.pdf),
    "probit": (special.ndtr, stats.norm.pdf),
    "cloglog": (lambda e: -np.expm1(-np.exp(e)), lambda e: np.exp(e - np.exp(e))),
}
FAMILIES = {
    "gaussian": ("y", lambda e: e, np.ones_like),
    "binomial": ("binary", special.expit, stats.logistic.pdf),
    "poisson": ("count", np.exp, np.exp),
}
START = [-1.5, 0, 0, 0, 0]


def selection_terms(a, b, gamma, method, link):
    cdf, pdf = LINKS[link]

    def h(x):
        p = cdf(x @ gamma)
        scale = {"mle": pdf(x @ gamma) / (p * (1 - p)), "gee": 1 + 0 * p, "calibrated": 1 / p}
        return x * scale[method][:, None]

    return h(a), -cdf(b @ gamma)[:, None] * h(b)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("method", ["mle", "calibrated", "gee"])
def test_ipw(world, method, link):
    a, b, y = dense(world.sample), dense(world.rows), world.sample["y"].to_numpy()
    chance = lambda theta: LINKS[link][0](a @ theta[:5])  # noqa: E731

    def equations(theta):
        of_a, of_b = selection_terms(a, b, theta[:5], method, link)
        return np.c_[of_a, (y - theta[5]) / chance(theta)], np.c_[of_b, np.zeros(len(b))]

    expected = dense_sandwich(equations, [*START, 2], world.rows, lambda t: 1 - chance(t))
    fit = pn.ipw(
        world.sample, "y", selection=TERMS, reference=world.survey, method=method, link=link
    )
    assert triple(fit.mean()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("family", "link", "bias_min", "statistic"),
    [
        ("gaussian", "logit", False, "mean"),
        ("binomial", "probit", False, "total"),
        ("poisson", "cloglog", False, "domain"),
        ("gaussian", "probit", True, "domain"),
        ("binomial", "cloglog", True, "mean"),
        ("poisson", "logit", True, "total"),
    ],
)
def test_doubly_robust(world, family, link, bias_min, statistic):
    target, mean, rate = FAMILIES[family]
    a, b, y = dense(world.sample), dense(world.rows), world.sample[target].to_numpy()
    (cdf, pdf), d = LINKS[link], world.rows["d"].to_numpy()
    in_a, in_b = (
        (frame["area"] == "east").to_numpy() | (statistic != "domain")
        for frame in (world.sample, world.rows)
    )

    def equations(theta):
        gamma, beta, (first, second, estimate) = theta[:5], theta[5:10], theta[10:]
        p, residual, imputed = cdf(a @ gamma), y - mean(a @ beta), mean(b @ beta)
        (of_a, of_b), fitted = selection_terms(a, b, gamma, "mle", link), residual
        if bias_min:
            of_a, of_b = a * (rate(a @ beta) / p)[:, None], -b * rate(b @ beta)[:, None]
            fitted = residual * pdf(a @ gamma) / p**2
        mean_a, mean_b = in_a * (residual - first) / p, in_b * (imputed - second)
        # The last equation ties the estimate to the two means, and has no random part.
        tie = np.zeros(len(b)) + (first + second - estimate) / d.sum()
        last_a, last_b = (residual / p, imputed) if statistic == "total" else (0 * p, tie)
        return (
            np.c_[of_a, a * fitted[:, None], mean_a, 0 * p, last_a],
            np.c_[of_b, 0 * b, 0 * tie, mean_b, last_b],
        )

    options = {"selection": TERMS, "outcome": TERMS, "family": family, "link": link}
    fit = pn.doubly_robust(
        world.sample, target, reference=world.survey, minimize_bias=bias_min, **options
    )
    start = [*fit.update(minimize_bias=False).coefficients()["estimate"].round(1), 0, 1, 1]
    constant = (lambda theta: -1000 * theta[-1]) if statistic == "total" else None
    expected = dense_sandwich(equations, start, world.rows, lambda t: 1 - cdf(a @ t[:5]), constant)
    found = (
        fit.total()
        if statistic == "total"
        else fit.mean(by="area" if statistic == "domain" else None)
    )
    scale = 1000 if statistic == "total" else 1
    assert triple(found) == pytest.approx(np.multiply(expected, scale), rel=1e-6)


def test_keep_observed_counts_the_samples_own_values(world):
    fit = pn.mass_impute(
        world.sample, "binary", outcome=TERMS, family="binomial", keep_observed=True,
        reference=pn.Population(world.population),
    )  # fmt: skip
    joined = pl.col("x").is_in(world.sample["x"].to_list())
    kept = fit.imputed("m").with_columns(pl.when(joined).then("binary").otherwise("m").alias("m"))
    expected = kept.group_by("area").agg(pl.mean("m")).sort("area")["m"].to_list()
    assert fit.mean(by="area")["estimate"].to_list() == pytest.approx(expected, rel=1e-12)
    plain = fit.update(keep_observed=False).mean(by="area")["estimate"].to_list()
    assert plain != pytest.approx(expected, rel=1e-4)
    with pytest.raises(pn.OptionError, match="keep_observed"):
        fit.update(reference=world.survey)


def test_combine_uses_the_union(world):
    fit = pn.doubly_robust(
        world.sample, "y", selection="x", outcome="g + z", reference=world.survey
    )
    both = fit.update(selection="x + g + z", outcome="x + g + z")
    assert_same(fit.update(combine=True).mean(), both.mean())
    assert_same(fit.update(minimize_bias=True).mean(), both.update(minimize_bias=True).mean())


def test_pop_size_divides_the_total(world):
    fit = pn.doubly_robust(world.sample, "y", selection=TERMS, outcome="z", reference=world.survey)
    known = fit.update(pop_size=6000)
    assert triple(known.mean()) == pytest.approx(np.divide(triple(fit.total()), 6000))
    assert_same(known.mean(by="g"), fit.mean(by="g"))


def test_coefficients_have_sandwich_standard_errors(world):
    a, b = dense(world.sample)[:, [0, 2, 3, 4, 1]], dense(world.rows)[:, [0, 2, 3, 4, 1]]
    expected = dense_sandwich(
        lambda gamma: selection_terms(a, b, gamma, "mle", "logit"),
        START,
        world.rows,
        lambda gamma: 1 - special.expit(a @ gamma),
    )
    fit = pn.ipw(world.sample, selection=TERMS, reference=world.survey)
    found = fit.coefficients().filter(term="x").select("estimate", "se").row(0)
    assert found == pytest.approx((expected[0], np.hypot(*expected[1:])), rel=1e-6)
    resampled = fit.update(variance=pn.Jackknife()).coefficients()
    assert resampled["se"].to_list() == pytest.approx(fit.coefficients()["se"].to_list(), rel=0.1)
