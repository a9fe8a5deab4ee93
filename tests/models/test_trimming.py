"""Trimming: its limits, the sum that it keeps, its variance and its report."""

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import expit

import polars_nonprob as pn
from tests.support import TERMS, assert_same, dense, dense_sandwich, triple

broken = pytest.mark.filterwarnings("ignore:Trimming broke")


def ipw(world, **options):
    return pn.ipw(world.sample, "y", selection=TERMS, reference=world.survey, **options)


def weights(fit):
    return fit.weights()["weight"].to_numpy()


@broken
@pytest.mark.filterwarnings("ignore:The weights are extreme")
@given(seed=st.integers(0, 10_000), times=st.floats(1.01, 6), floor=st.floats(0, 0.99))
@example(seed=741, times=1.01, floor=0.875)
def test_limits_hold_and_the_sum_and_order_are_kept(seed, times, floor):
    base = np.exp(1.5 * np.random.default_rng(seed).standard_normal(60))
    fit = pn.calibrate(
        pl.DataFrame({"base": np.sort(base)}),
        on="1",
        reference=pn.Totals({}, size=600),
        base_weights="base",
        trim=pn.Trim(10 * times, lower=10 * floor),
    )
    found = weights(fit)
    assert 10 * floor <= found.min() <= found.max() <= 10 * times
    assert found.sum() == pytest.approx(600, rel=1e-10)
    assert (np.diff(found) >= 0).all()


def test_sandwich_of_capped_weights(world):
    x, z, y = dense(world.sample), dense(world.rows), world.sample["y"].to_numpy()

    def weight(theta):
        return np.minimum(theta[5] / expit(x @ theta[:5]), 12)

    def equations(theta):
        w, chance = weight(theta), expit(z @ theta[:5])[:, None]
        own = np.column_stack([x, w - 1 / expit(x @ theta[:5]), w * (y - theta[6])])
        return own, np.column_stack([-chance * z, 0 * z[:, :2]])

    start = np.array([-2, 0.5, 0.3, 0.6, -0.3, 1, 2])
    expected = dense_sandwich(equations, start, world.rows, lambda t: 1 - 1 / weight(t))
    assert triple(ipw(world, trim=12).mean()) == pytest.approx(expected, rel=1e-4)


def test_quantiles_without_rescaling_are_winsorising(world):
    plain = ipw(world)
    limits = np.quantile(weights(plain), [0.1, 0.95], method="inverted_cdf")
    fit = plain.update(trim=pn.Trim(quantiles=(0.1, 0.95), rescale=False))
    np.testing.assert_allclose(weights(fit), np.clip(weights(plain), *limits), rtol=1e-12)
    assert fit.summary().select("trim_lower", "trim_upper").row(0) == pytest.approx(limits)
    assert fit.summary()["trimmed"][0] == pytest.approx(0.15 * world.sample.height, abs=3)
    assert_same(fit.weights().drop("weight"), plain.weights().drop("weight"))


def test_a_quantile_moves_with_the_weights(world):
    """Survey weights that all grow by 1% move the cap too, so the total grows as if untrimmed."""
    rows = world.rows.with_columns(up=pl.col("d") * 1.01, down=pl.col("d") * 0.99)
    survey = pn.Survey(rows, weights="d", replicates=pn.Replicates(["up", "down"], scale=0.5))
    trim = pn.Trim(quantiles=(0, 0.7), rescale=False)
    with pytest.warns(pn.NonprobWarning, match="Trimming broke.*'Intercept'"):
        total = pn.calibrate(world.sample, "y", on=TERMS, reference=survey, trim=trim).total()
    assert total["se_reference"][0] == pytest.approx(0.01 * total["estimate"][0], rel=0.01)


@pytest.mark.parametrize("trim", [(0, 1), 1e6])
def test_limits_that_no_weight_reaches_change_nothing(world, trim):
    assert_same(ipw(world, trim=trim).mean(), ipw(world).mean(), 1e-7)


def test_broken_margins_are_named(world):
    with pytest.warns(pn.NonprobWarning, match=r"broke margins.*'x' \(.* against ") as caught:
        fit = pn.calibrate(world.sample, on=TERMS, reference=world.totals, trim=12)
        summary = fit.summary()
    found = fit.weights().select((pl.col("weight") * pl.col("x")).sum()).item()
    assert f"{found:,.8g} against {world.population['x'].sum():,.8g}" in str(caught[0].message)
    assert summary.select("weight_max", "broken_margins").row(0) == (12, 5)
    with pytest.warns(pn.NonprobWarning, match="broke margins"):
        ipw(world, method="calibrated", trim=12).mean()


@broken
@pytest.mark.parametrize("trim", [9, (0.05, 0.8)])
def test_every_weighting_method_takes_trim(world, trim):
    common = {"reference": world.survey, "trim": trim}
    fits = [
        *(ipw(world, method=method, trim=trim) for method in ("two_arm", "classes", "kernel")),
        pn.doubly_robust(world.sample, "y", selection=TERMS, outcome=TERMS, **common),
        pn.poststratify(world.sample, "y", on="g + flag", **common),
    ]
    for fit in fits:
        before = weights(fit.update(trim=None))
        cap = trim if trim == 9 else np.quantile(before, 0.8, method="inverted_cdf")
        assert weights(fit).max() == pytest.approx(cap, rel=1e-12)
        assert weights(fit).sum() == pytest.approx(before.sum(), rel=1e-10)


@pytest.mark.parametrize("trim", [12, (0.05, 0.95)])
def test_bootstrap_agrees_with_the_sandwich(world, trim):
    se = ipw(world, trim=trim, variance=pn.Bootstrap(200)).mean()["se"][0]
    assert se == pytest.approx(ipw(world, trim=trim).mean()["se"][0], rel=0.15)


def test_a_cap_below_the_mean_weight(world):
    with pytest.raises(pn.InputError, match=r"upper limit is 3 and the mean weight.*rescale=False"):
        ipw(world, trim=3).mean()


@pytest.mark.parametrize("trim", [0.99, True, "cap", (1, 50), (0.9, 0.1), (0.5,), float("nan")])
def test_bad_trim(world, trim):
    with pytest.raises(pn.OptionError, match="trim"):
        ipw(world, trim=trim)
