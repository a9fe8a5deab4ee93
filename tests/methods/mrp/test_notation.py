import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.methods.mrp import posterior
from tests.methods.mrp.support import CELLS, SAMPLE, fit, shared, values, warned
from tests.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (
            {"outcome": "(1|area) + sex + (1 | age) + x"},
            {"outcome": "sex + x", "varying": "area + age"},
        ),
        ({"outcome": ["x", "(1 | `area`/age)"]}, {"outcome": "x + (1 | area) + (1 | age:area)"}),
        ({"outcome": "(1 | area) - 1 + x"}, {"outcome": "0 + x", "varying": "area"}),
        ({"outcome": "~ (x | area)"}, {"outcome": "1 + (1 + x | area)"}),
        ({"outcome": "x + (x || area)"}, {"outcome": "x + (0 + x | area)", "varying": "area"}),
        ({"outcome": "1", "varying": "area/sex"}, {"outcome": "(1 | area) + (1 | area:sex)"}),
    ],
)
def test_spellings_of_one_model(left, right):
    assert_same(*(fit("gaussian", **own).mean(by="area") for own in (left, right)), 1e-5)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_the_units_of_a_correlated_slope_do_not_matter(scale, shift):
    change, model = pl.col("x") * scale + shift, "x + (1 + x | area)"
    census = pn.Population(CELLS.with_columns(change), count="count")
    found = fit("binomial", SAMPLE.with_columns(change), outcome=model, reference=census)
    assert_same(found.mean(by="area"), fit("binomial", outcome=model).mean(by="area"), 1e-5)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ("x", "needs a term that varies"),
        ("x + 1 | area", "brackets of its own"),
        ("x * (1 | area)", "brackets of its own"),
        ("x + (1 | )", "brackets of its own"),
        ("(1 | area) + x +", "position 17"),
        ("(1 | aera)", "Did you mean 'area'"),
        ("(y | area)", "includes the target"),
        ("(1 | area) + (x | area)", "both let the intercept vary"),
        ("offset(log(x)) + (1 | area)", "exposure="),
        ("(1 + one | area)", r"\(1 \+ one \| area\), 'one' is constant"),
        ("(0 + one | area)", "'one' is constant"),
        ("(1 + lean | area)", r"'lean \| area' is a slope on a column that is constant within"),
        ("x * area + (1 + x || area)", "no differences between levels"),
        ("(area | age)", "sample lacks: 'a13'"),
    ],
)
def test_terms_that_cannot_be_fitted(outcome, message):
    more = {"one": pl.lit(2.5), "lean": pl.col("x").first().over("area")}
    cells = CELLS.with_columns(**more)
    cells = cells.filter(pl.col("area") != "a13") if "* area" in outcome else cells
    sample = SAMPLE.join(cells.select("area", *more).unique(), on="area")
    with pytest.raises(pn.NonprobError, match=message):
        fit(
            "gaussian", sample, outcome=outcome, reference=pn.Population(cells, count="count")
        ).mean()


def test_a_singular_covariance_has_a_result_and_a_warning():
    flat = SAMPLE.with_columns(pl.col("y") - pl.col("y").mean().over("age", "sex") + pl.col("age"))
    found = fit("gaussian", flat, outcome="sex + (1 + sex | age)")
    assert found.mean(by=["age", "sex"])["se"].min() > 0.03
    assert "singular_covariance" in warned(found) - warned(
        found.update(outcome="sex + (sex || age)")
    )


def test_the_errors_of_sds_and_correlations_against_known_ones():
    """With many rows in each level, they are those of a sample of normal pairs."""
    rng = np.random.default_rng(0)
    area, x = np.repeat(np.arange(50), 30), rng.normal(3, 1, 1500)
    u = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.5]], 50)[area]
    sample = pl.DataFrame(
        {"area": area, "x": x, "y": u[:, 0] + u[:, 1] * x + rng.normal(0, 0.02, 1500)}
    )
    census = pn.Population(sample.select("area", "x", n=1000), count="n")
    found = pn.mrp(sample, "y", outcome="x + (x | area)", reference=census)
    assert values(found, "sd", "se")[:2] == pytest.approx(values(found, "sd")[:2] / 10, rel=0.01)
    expected = (1 - values(found, "correlation") ** 2) / np.sqrt(50)
    assert values(found, "correlation", "se") == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("sd", [0.0, 0.5])
def test_the_shortcut_for_many_levels_against_the_exact_posterior(sd, monkeypatch):
    rng = np.random.default_rng(3)
    area, x = rng.integers(300, size=1500), rng.normal(size=1500)
    sample = pl.DataFrame(
        {"area": area, "x": x, "y": x + rng.normal(0, sd, 300)[area] + rng.normal(size=1500)}
    )
    sample = sample.with_columns(
        pl.col("y") - (not sd) * (pl.col("y") - pl.col("x")).mean().over("area") / 9
    )
    census = pn.Population(pl.DataFrame({"area": np.arange(310), "x": 0.2, "n": 10**6}), count="n")
    exact = pn.mrp(sample, "y", outcome="x + (1 | area)", reference=census)
    expected = exact.mean(by="area")["se"], exact.mean()["se"]
    assert (values(exact, "sd")[0] == 0) == (sd == 0)
    monkeypatch.setattr(posterior, "_FEW_LEVELS", 10)
    found = exact.update()
    assert found.mean(by="area")["se"].to_numpy() == pytest.approx(expected[0].to_numpy(), rel=0.01)
    assert found.mean()["se"].item() == pytest.approx(expected[1].item(), rel=0.01)


def test_the_limit_on_columns_spares_varying_levels_alone():
    rng, count = np.random.default_rng(0), 21_000
    ward = np.repeat(np.arange(count), 2)
    effects = rng.normal(size=count)[ward] + rng.normal(size=count)[ward // 3]
    sample = pl.DataFrame(
        {"ward": ward, "town": ward // 3, "y": effects + rng.normal(size=ward.size)}
    )
    census = pn.Population(sample.select("ward", "town", n=1000), count="n")
    found = pn.mrp(sample, "y", outcome="(1 | town/ward)", reference=census)
    towns = found.mean(by="town")
    missed = np.abs(towns["estimate"] - effects.reshape(-1, 6).mean(axis=1)) > 1.96 * towns["se"]
    assert missed.mean() == pytest.approx(0.05, abs=0.01)
    assert found.balance().is_empty()
    with pytest.raises(pn.InputError, match="5,000 columns"):
        found.update(outcome="C(ward) + (1 | town)").mean()


def test_a_small_memory_budget_changes_nothing():
    with pn.Config(memory_budget=1000):
        found = fit("multinomial", SAMPLE.lazy()).proportion("vote", by="area").collect()
    assert_same(found, shared("multinomial").proportion("vote", by="area"))


def test_the_search_ends_at_an_optimum_where_the_likelihood_is_flat():
    """Few levels that hardly differ. Rounding, as by another order, must not change the end."""
    rng, census = np.random.default_rng(0), pn.Population(CELLS, count="count")
    for _ in range(25):
        sample = SAMPLE[:300].with_columns(yes=rng.binomial(1, 0.3, 300))
        first, second = (
            fit("binomial", rows, outcome="sex + x + (1 | age)", reference=census, variance=None)
            for rows in (sample, sample.reverse())
        )
        assert_same(first.coefficients(), second.coefficients(), 1e-4)
        assert first.summary()["iterations"].item() < 15
