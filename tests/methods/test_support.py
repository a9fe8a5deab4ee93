"""The manual's table of what works with what."""

import warnings
from functools import partial
from pathlib import Path

import polars as pl
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import polars_nonprob as pn

PAGE = Path(__file__).parents[2] / "docs/methods.md"
X = "x1 + x2"
IPW, IMPUTE = partial(pn.ipw, selection=X), partial(pn.mass_impute, outcome=X)
ROBUST = partial(pn.doubly_robust, selection=X, outcome=X)
CALLS = {
    '`ipw`, `"calibrated"`': partial(IPW, method="calibrated"),
    "`ipw`, other methods": partial(IPW, method="mle"),
    "`ipw`, learner": partial(IPW, learner=LogisticRegression()),
    "`mass_impute`, Gaussian": IMPUTE,
    "`mass_impute`, other families": partial(IMPUTE, family="poisson", target=pl.col("y").abs()),
    "`mass_impute`, `NN` or `PMM`": partial(IMPUTE, model=pn.PMM()),
    "`mass_impute`, `Loess`": partial(IMPUTE, model=pn.Loess(degree=1)),
    "`mass_impute`, scikit-learn": partial(IMPUTE, model=LinearRegression()),
    "`doubly_robust`, Gaussian": ROBUST,
    "`doubly_robust`, `NN` or `PMM`": partial(ROBUST, model=pn.NN()),
    "`doubly_robust`, scikit-learn": partial(ROBUST, model=LinearRegression()),
    "`calibrate`": partial(pn.calibrate, on=X),
    "`poststratify`": partial(pn.poststratify, on="region"),
    "`two_arm`": partial(pn.two_arm, selection="region", draws=20, warmup=40, chains=1),
    "`nonignorable`": partial(pn.nonignorable, selection="x2 + y", outcome=X),
    "`heckman`": partial(pn.heckman, selection=X, outcome="x1"),
    "`mrp`, Gaussian": partial(pn.mrp, outcome=X, varying="region"),
    "`mrp`, other families": partial(
        pn.mrp, outcome=X, varying="region", family="binomial", target="employed"
    ),
}
VARIANCES = ["analytic", pn.Bootstrap(4), pn.Jackknife(3), pn.BRR(4, fay=0.5)]


@pytest.fixture(scope="module")
def data():
    return pn.datasets.simulate(population_size=2000, sample_size=300, survey_size=300, seed=3)


def works(call, data, reference, variance):
    """A combination is refused at the call, or gives an estimate with a standard error."""
    try:
        fit = call(
            data.sample, **{"target": "y"} | call.keywords, reference=reference, variance=variance
        )
    except pn.OptionError:
        return "no"
    with warnings.catch_warnings(action="ignore", category=pn.NonprobWarning):
        assert fit.mean()["se"].item() > 0
    return "yes"


@pytest.mark.parametrize("name", CALLS)
def test_the_table_is_true(data, name):
    by_variance = [works(CALLS[name], data, data.survey, variance) for variance in VARIANCES]
    variance = VARIANCES[by_variance.index("yes")]
    others = pn.Population(data.population.drop("y", "employed")), data.totals
    by_reference = ["yes", *(works(CALLS[name], data, other, variance) for other in others)]
    assert f"| {' | '.join([name, *by_reference, *by_variance])} |" in PAGE.read_text()
