"""The pseudo-empirical-likelihood ratio interval."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import brentq, minimize
from scipy.stats import chi2

import polars_nonprob as pn
from tests.support import TERMS, assert_same

METHOD = "empirical_likelihood"


def test_limits_against_a_dense_profile(world):
    first = pn.ipw(world.sample, selection=TERMS, reference=world.survey)
    fit = pn.calibrate(
        world.sample, "count", on="z", outcome="x", family="poisson", method=METHOD,
        base_weights=first, reference=world.survey,
    )  # fmt: skip
    base, y = first.weights()["weight"].to_numpy(), world.sample["count"].to_numpy()
    known = fit.imputed().select("z", "count").to_numpy()
    margins = fit.predict(world.sample.drop("count")).select("z", "count").to_numpy()
    margins = margins - np.average(known, axis=0, weights=world.rows["d"])

    def loss(mean):
        u = np.column_stack([margins, y - mean])
        dual = minimize(
            lambda t: -base @ np.log(np.maximum(1 + u @ t, 1e-9)) / base.sum(),
            np.zeros(3),
            method="Nelder-Mead",
            options={"xatol": 1e-8, "fatol": 1e-16},
        )
        return -dual.fun

    found = fit.likelihood_interval(level=0.9)
    centre, se, low, high = found.select("estimate", "se", "ci_lower", "ci_upper").row(0)
    least = loss(centre)
    unit = (loss(centre + se / 20) + loss(centre - se / 20) - 2 * least) * 200
    for limit in (low, high):
        assert (loss(limit) - least) / unit == pytest.approx(chi2.ppf(0.9, 1), rel=1e-3)
    assert high - centre > centre - low
    assert_same(found.drop("ci_lower", "ci_upper"), fit.mean().drop("ci_lower", "ci_upper"))


def test_a_rare_outcome_has_the_binomial_likelihood_interval():
    frame = pl.LazyFrame({"rare": np.arange(50) < 2, "never": 0})
    fit = frame.nonprob.calibrate(
        ["rare", "never"], on="1", reference=pn.Totals({}, size=1e12), method=METHOD
    )

    def excess(p):
        return 2 * (2 * np.log(0.04 / p) + 48 * np.log(0.96 / (1 - p))) - chi2.ppf(0.95, 1)

    rare, never = fit.likelihood_interval().select("ci_lower", "ci_upper").collect().rows()
    assert rare == pytest.approx((brentq(excess, 1e-9, 0.04), brentq(excess, 0.04, 0.9)), rel=1e-5)
    assert never == (0, 0)


@pytest.mark.parametrize(
    "change", [{"method": "raking"}, {"trim": 50}, {"pop_size": 6000}, {"variance": None}]
)
def test_other_fits_are_refused(world, change):
    fit = pn.calibrate(world.sample.lazy(), "y", on="x", reference=world.totals, method=METHOD)
    with pytest.raises(pn.OptionError, match="likelihood_interval"):
        fit.update(**change).likelihood_interval()
