import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import polars_nonprob as pn
from tests.support import TERMS, assert_same, dense


@pytest.fixture(params=["eager", "lazy"])
def fit(request, world):
    sample = world.sample.lazy() if request.param == "lazy" else world.sample
    models = {"selection": TERMS, "outcome": TERMS, "family": "poisson"}
    return pn.doubly_robust(sample, ["count", "binary"], reference=world.survey, **models)


def done(frame):
    return frame.lazy().collect()


def linear(fit, frame, **which):
    return dense(frame) @ done(fit.coefficients()).filter(**which)["estimate"].to_numpy()


def test_weights(fit, world):
    found = done(fit.weights())
    assert found.drop("propensity", "weight").equals(world.sample)
    np.testing.assert_allclose(found["propensity"], expit(linear(fit, found, model="selection")))
    np.testing.assert_allclose(found["weight"] * found["propensity"], 1)
    assert done(fit.weights("w", propensity="p")).columns[-2:] == ["p", "w"]


def test_imputed_and_predict(fit, world):
    found = done(fit.imputed())
    assert found.drop("count", "binary").equals(world.rows)
    np.testing.assert_allclose(found["count"], np.exp(linear(fit, found, target="count")))
    new = world.rows.with_columns(pl.col("g").cast(pl.Categorical), pl.col("flag").cast(pl.Boolean))
    predicted = done(fit.predict(new, name="{target}_hat"))
    assert predicted.columns[-3:] == ["propensity", "count_hat", "binary_hat"]
    np.testing.assert_allclose(predicted["binary_hat"], found["binary"])
    assert done(fit.predict(new.clear())).shape == (0, new.width + 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (pl.col("g").str.to_uppercase(), "differ only by case"),
        (pl.lit(None, pl.Float64).alias("x"), "'x'.*None"),
        (pl.lit(np.inf).alias("x"), "'x'.*inf"),
    ],
)
def test_predict_refuses_what_the_fit_has_not_seen(fit, world, change, message):
    with pytest.raises(pn.InputError, match=message):
        done(fit.predict(world.rows.with_columns(change)))


def test_predict_says_nothing_of_unseen_combinations(world):
    seen = (pl.col("g") != "c") | (pl.col("area") != "west")
    survey = world.design(world.rows.filter(seen))
    fit = pn.mass_impute(world.sample.filter(seen), "y", outcome="g * area", reference=survey)
    with pytest.warns(pn.NonprobWarning, match="collinear"):
        fit.mean()
    with pytest.warns(pn.NonprobWarning, match="combination"):
        found = fit.predict(world.rows)
    assert found["y"].is_not_null().equals(world.rows.select(seen).to_series())


def test_results_that_a_fit_does_not_have(world, fit):
    imputation = pn.mass_impute(world.sample, "y", outcome="x", reference=world.survey)
    weighting = pn.ipw(world.sample, selection="x", reference=world.survey)
    calls = {
        "needs weights": imputation.weights,
        "needs an outcome model": weighting.imputed,
        "needs a target": weighting.mean,
        "weights of its own": fit.update(minimize_bias=True).weights,
        "different names": lambda: fit.imputed("same"),
        "no option 'lnk'. Did you mean 'link'": lambda: fit.update(lnk="probit"),
    }
    for message, call in calls.items():
        with pytest.raises(pn.OptionError, match=message):
            call()


def test_update_leaves_the_fit_alone(fit):
    before = done(fit.mean())
    assert not done(fit.update(link="probit").mean()).equals(before)
    assert_same(done(fit.mean()), before)
