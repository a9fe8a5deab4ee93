"""Leverage corrections and degrees of freedom, against dense formulas."""

import numpy as np
import polars as pl
import pytest
from distributed import Client

import polars_nonprob as pn
from polars_nonprob.inference import small_sample
from polars_nonprob.kernels.forms import quadratic
from polars_nonprob.kernels.matrix import Matrix
from tests.support import PLAIN, TERMS, World, assert_same, dense

ROW, LARGE = pl.int_range(pl.len()), 1e12


def detail(frame, *names):
    return frame.select(names).to_numpy().squeeze()


def bell_mccaffrey(weights, residuals):
    """The exact degrees of freedom of Σ (weight × residual)² / m, for residuals = `residuals` y."""
    covariance = residuals @ residuals.T
    scale = weights**2 / np.diag(covariance)
    return (weights @ weights) ** 2 / (scale @ covariance**2 @ scale)


@pytest.fixture(scope="module")
def few(world):
    return world.sample.head(40)


def totals(rows, size=LARGE):
    means = dict(zip(["x", "b", "c", "flag"], dense(rows).mean(axis=0)[1:], strict=True))
    b, c = means.pop("b"), means.pop("c")
    return pn.Totals.from_means(means | {"g": {"a": 1 - b - c, "b": b, "c": c}}, size=size)


def test_imputation_has_hc2(world, few):
    fit = pn.mass_impute(few, "y", outcome=TERMS, reference=totals(world.rows))
    x, y = dense(few), few["y"].to_numpy()
    pull = np.linalg.pinv(x)
    residuals = np.eye(40) - x @ pull
    squares = (residuals @ y) ** 2 / np.diag(residuals)
    np.testing.assert_allclose(fit.coefficients()["se"], np.sqrt(pull**2 @ squares), 1e-7)
    weights = dense(world.rows).mean(axis=0) @ pull
    se, degrees = detail(fit.mean(details=True), "se", "df")
    assert se == pytest.approx(np.sqrt(weights**2 @ squares))
    assert degrees == pytest.approx(bell_mccaffrey(weights, residuals), rel=0.15)
    plain = fit.update(variance=PLAIN)
    expected = np.linalg.norm(weights * (residuals @ y)), np.inf
    assert tuple(detail(plain.mean(details=True), "se", "df")) == pytest.approx(expected)
    assert [f.summary()["variance"].item() for f in (fit, plain)] == ["analytic", "sandwich"]
    assert_same(fit.update(variance=pn.Sandwich()).summary(), fit.summary())


def test_raking_divides_by_the_variance_that_residuals_keep(world, few):
    fit = pn.calibrate(few, "y", on=TERMS, reference=totals(world.rows))
    x, y, w = dense(few), few["y"].to_numpy(), fit.weights()["weight"].to_numpy() / LARGE
    residuals = np.eye(40) - x @ np.linalg.solve(x.T * w @ x, x.T * w)
    kept = np.minimum((residuals**2).sum(axis=1), np.minimum(1 - 2 * w + w @ w, 1))
    se, degrees = detail(fit.mean(details=True), "se", "df")
    assert se == pytest.approx(np.sqrt(((w * (residuals @ y)) ** 2 / kept).sum()))
    assert degrees == pytest.approx(bell_mccaffrey(w, residuals), rel=0.25)


def test_equal_weights_give_students_and_welchs_intervals(few):
    shares = pn.Totals.from_shares({"flag": {0: 0.5, 1: 0.5}})
    few = few.head(24).with_columns(flag=ROW % 2, part=ROW < 8)
    fit = pn.weighted(few, "y", weights=pl.lit(1.0).alias("one"))
    groups = few.group_by("part").agg(v=pl.var("y") / pl.len(), n=pl.len()).sort("part")
    variance, n = groups["v"].to_numpy(), groups["n"].to_numpy()
    np.testing.assert_allclose(detail(fit.mean(details=True), "df"), 23)
    np.testing.assert_allclose(fit.mean(by="part")["se"][1], np.sqrt(variance[1]))
    fit = pn.calibrate(few, "y", on="C(flag)", reference=shares)
    found = fit.mean(by="part", details=True)
    np.testing.assert_allclose(found["df"], n - 1, 0.05)
    welch = (1 / n).sum() ** 2 / (1 / n**2 / (n - 1)).sum()
    assert fit.contrast("part", details=True)["df"].item() == pytest.approx(welch, rel=0.05)


def test_clusters_with_their_own_covariates_are_as_rows(world, few):
    copies = pl.concat([few.with_columns(id=ROW)] * 3)
    for fit in (
        pn.mass_impute(few, "y", outcome=TERMS, reference=totals(world.rows)),
        pn.calibrate(few, "y", on=TERMS, reference=totals(world.rows)),
    ):
        clustered = fit.update(frame=copies, clusters="id")
        by = "area" if fit.summary()["estimator"].item() == "calibrate" else None
        found, expected = (f.mean(by=by, details=True).select("se", "df") for f in (clustered, fit))
        assert_same(found["se",], expected["se",], 1e-6)
        assert_same(found["df",], expected["df",], 0.15)


def test_a_small_correction_changes_no_standard_error(world):
    fit = pn.doubly_robust(
        world.sample, "y", selection=TERMS, outcome=TERMS, reference=world.survey
    )
    found, plain = (f.mean(details=True) for f in (fit, fit.update(variance=PLAIN)))
    assert found["se"].item() == plain["se"].item()
    assert 30 < found["df"].item() < 400


def test_a_large_fit_skips_the_pass_unless_a_level_is_rare(monkeypatch):
    data, passes = pn.datasets.simulate(population_size=60_000, sample_size=9000), []
    original = small_sample.Leverage.of_rows
    monkeypatch.setattr(
        small_sample.Leverage, "of_rows", lambda *a: passes.append(1) or original(*a)
    )
    pn.ipw(data.sample, "y", selection="x1 + x2", reference=data.survey).mean()
    fit = pn.mass_impute(data.sample, "y", outcome="x1 + x2", reference=data.survey)
    assert fit.mean(details=True)["df"].item() > 500
    assert not passes
    sample = data.sample.with_columns(rare=ROW < 4)
    cells = pn.Population(pl.DataFrame({"rare": [False, True], "n": 1e9}), count="n")
    found = pn.mass_impute(sample, "y", outcome="rare", reference=cells).mean(
        by="rare", details=True
    )
    assert found.select("se", "df").row(1) == pytest.approx((sample["y"][:4].std() / 2, 3))


@pytest.mark.parametrize("variance", ["analytic", pn.Jackknife(), pn.Bootstrap(50)])
def test_domains_of_few_survey_clusters(world, variance):
    rows = world.rows.head(400).with_columns(psu=ROW % 20, d=15)
    rows = rows.with_columns(part=(pl.col("psu") > 0).cast(int) + (pl.col("psu") > 3))
    survey = pn.Survey(rows, weights="d", clusters="psu")
    exact = world.sample.with_columns(y=2 * pl.col("x") + 1e-6 * pl.col("z"))
    fit = pn.mass_impute(exact, "y", outcome="x", reference=survey, variance=variance)
    with pytest.warns(pn.NonprobWarning) as caught:
        found = fit.mean(by="part", details=True)
    assert any("single cluster in these domains: 'part=0'" in str(w.message) for w in caught)
    assert found.select("se", "ci_lower", "ci_upper").row(0) == (None, None, None)
    assert found["df"][1] == pytest.approx(2, rel=0.1)
    if variance == "analytic":
        means = rows.filter(part=1).group_by("psu").agg(pl.mean("x") * 2)["x"]
        assert found["se"][1] == pytest.approx(means.std() / np.sqrt(3), rel=1e-4)
        assert fit.mean(details=True)["df"].item() == pytest.approx(19, rel=1e-4)


def test_a_domain_of_one_sample_cluster(world):
    sample = world.sample.with_columns(home=ROW // 4)
    fit = pn.ipw(sample, "y", selection="x", reference=world.survey, clusters="home")
    with pytest.warns(pn.NonprobWarning, match="sample has a single cluster.*home=true"):
        assert fit.mean(by=pl.col("home") == 0)["se"].is_null().to_list() == [False, True]


@pytest.mark.parametrize("keep_observed", [False, True])
def test_imputation_to_a_census_that_is_mostly_sampled(world, keep_observed):
    people = world.population
    sample = people.filter(pl.col("x") + (pl.col("z") * 99).sin() < 1.5)
    options = {"outcome": TERMS, "reference": pn.Population(people), "keep_observed": keep_observed}
    fit = pn.mass_impute(sample, "y", **options)
    x, y = dense(sample), sample["y"].to_numpy()
    e = y - x @ np.linalg.lstsq(x, y)[0]
    w = dense(people).sum(axis=0) @ np.linalg.pinv(x)
    expected = np.sqrt(w * (w - 1) @ e**2) / people.height
    assert fit.mean()["se"].item() == pytest.approx(expected, rel=0.005)
    # The error of a contrast, as a weighted sum of every unit's noise.
    signs = [(f["flag"] == 1).to_numpy() for f in (people, sample)]
    truth, own = (np.where(s, 1 / signs[0].sum(), -1 / (~signs[0]).sum()) for s in signs)
    rest = truth @ truth - own @ own
    errors = truth @ dense(people) @ np.linalg.pinv(x) - own
    expected = e.std() * np.sqrt(errors @ errors + rest)
    assert fit.contrast("flag")["se"].item() == pytest.approx(expected, rel=0.03)


def test_case_weights_spilling_and_workers(world, few):
    few = few.with_columns(k=1 + ROW % 2)
    survey = World.design(world.rows)

    def results(sample, **options):
        fits = (
            pn.doubly_robust(
                sample, "y", selection="x", outcome=TERMS, reference=survey, **options
            ),
            pn.mass_impute(sample, "y", outcome=TERMS, reference=survey, **options),
        )
        return [f.mean(by="flag", details=True).select("se", "df") for f in fits]

    expected = results(few[np.repeat(np.arange(40), few["k"])])
    settings = {"n_workers": 2, "processes": False, "dashboard_address": "127.0.0.1:0"}
    with Client(threads_per_worker=1, **settings) as client, pn.Config(memory_budget=0):
        found = results(few, case_weights="k", engine=client)
    for left, right in zip(found, expected, strict=True):
        assert_same(left, right, 1e-6)


@pytest.mark.parametrize("width", [3, 30])
def test_the_quadratic_form(width):
    rng = np.random.default_rng(0)
    x, form = rng.standard_normal((50, width)), rng.standard_normal((width, width))
    expected = np.diag(x @ form @ x.T)
    np.testing.assert_allclose(quadratic(Matrix.from_columns(x.T), form), expected)
