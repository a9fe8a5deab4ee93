import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polars_nonprob as pn
from tests.support import TERMS, assert_same

SHARES = st.sampled_from([1e-7, 1e-4, 0.01, 0.3, 0.9, 0.999, 0.99999])


@pytest.mark.filterwarnings("ignore:The weights are extreme")
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("method", ["mle", "calibrated", "gee"])
@given(st.lists(SHARES, min_size=2, max_size=4))
def test_a_saturated_model_finds_any_sampling_fractions(method, link, shares):
    cells = pl.DataFrame({"g": list("abcd")[: len(shares)], "n": 1000.0})
    population = pn.Population(cells.with_columns(size=1000 / np.array(shares)), count="size")
    options = {"method": method, "link": link, "case_weights": "n"}
    fit = pn.ipw(cells, selection="g", reference=population, **options)
    assert fit.weights()["propensity"].to_list() == pytest.approx(shares, rel=1e-7)


@pytest.mark.parametrize("method", ["mle", "calibrated"])
def test_a_level_that_is_taken_whole_has_propensity_one(method):
    cells = pl.DataFrame({"g": ["a", "b"], "n": [50, 20], "size": [50, 200], "y": [1.0, 3.0]})
    options = {"reference": pn.Population(cells, count="size"), "case_weights": "n"}
    fit = pn.ipw(cells, "y", selection="g", method=method, **options)
    with pytest.warns(pn.NonprobWarning, match="whole population"):
        assert fit.weights()["propensity"].to_list() == pytest.approx([1, 0.1], abs=1e-9)
    assert fit.mean()["estimate"].item() == pytest.approx(2.6)


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("options", [{}, {"minimize_bias": True}, {"variance": pn.Bootstrap(30)}])
def test_separation_gives_the_limit(world, level, family, options):
    sample = world.sample.with_columns(pl.col("binary") * (pl.col("g") != level))
    models = {"selection": "x + g", "outcome": "x + g", "family": family} | options
    fit = pn.doubly_robust(sample, "binary", reference=world.survey, **models)
    with pytest.warns(pn.NonprobWarning, match=r"separated in .*g\["):
        found = fit.mean(by="g")
    assert found.filter(g=level).select("estimate", "se").row(0) == pytest.approx((0, 0), abs=1e-8)
    assert fit.coefficients().filter(model="outcome", term="g[c]")["se"].item() is None
    others = pl.col("g") != level
    rest = fit.update(
        frame=sample.filter(others), reference=world.design(world.rows.filter(others))
    )
    columns = ["g", "estimate"]
    if not options:
        fit, rest = (f.imputed().filter(others).select("binary") for f in (fit, rest))
        assert_same(fit, rest, 1e-7)
    elif "minimize_bias" in options:
        assert_same(found.filter(others).select(columns), rest.mean(by="g").select(columns), 1e-6)


def test_complete_separation_by_a_number(world):
    fit = pn.mass_impute(
        world.sample, pl.col("x") > 0.3, outcome="x + z", family="binomial", reference=world.survey
    )
    with pytest.warns(pn.NonprobWarning, match="separated"):
        found = fit.mean()["estimate"].item()
    expected = np.average(world.rows["x"] > 0.3, weights=world.rows["d"])
    assert found == pytest.approx(expected, abs=0.01)


@pytest.fixture
def robust(world):
    options = {"selection": TERMS, "outcome": TERMS, "family": "binomial"}
    return pn.doubly_robust(world.sample, "binary", reference=world.survey, **options)


def test_starting_values(robust):
    warm = robust.update(start=robust.coefficients())
    assert warm.summary()["iterations"].item() == 1 < robust.summary()["iterations"].item()
    assert_same(warm.mean(), robust.mean(), 1e-7)
    far = {"selection": {"Intercept": -25.0, "x": 4}, "outcome": {"g[b]": 30.0}}
    assert_same(robust.update(start=far).mean(), robust.mean(), 1e-7)
    with pytest.raises(pn.OptionError, match=r"Did you mean 'g\[b\]'"):
        robust.update(start={"outcome": {"g[B]": 1}}).mean()
    with pytest.raises(pn.OptionError, match="'selection', 'outcome'"):
        robust.update(start={"x": 1})


def test_tolerance_and_iteration_limit(robust):
    assert robust.update(tol=0.1).summary()["iterations"][0] < robust.summary()["iterations"][0]
    with pytest.raises(pn.ConvergenceError, match=r"'x'.*max_iter=1"):
        robust.update(max_iter=1).mean()
