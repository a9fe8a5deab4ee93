"""Dependent rows: `clusters=` in the sandwich, in replicates and in folds."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from distributed import Client
from sklearn.neighbors import KNeighborsRegressor

import polars_nonprob as pn
from polars_nonprob.inference import clustered
from tests.catalogue import CATALOGUE, make_case
from tests.support import PLAIN, TERMS, assert_same, dense

pytestmark = pytest.mark.filterwarnings(
    "ignore:The matching bias", "ignore:Trimming", "ignore:The chains may not"
)
ROW = pl.int_range(pl.len())
SHARES = {
    "sex": {"f": 0.51, "m": 0.49},
    "age": {"18-34": 0.28, "35-54": 0.34, "55+": 0.38},
    "region": {1: 0.22, 2: 0.26, 3: 0.31, 4: 0.21},
}


@pytest.fixture(scope="module")
def homes(world):
    """Rows in pairs of equal noise."""
    home = pl.col("y").rank("ordinal") // 2
    return world.sample.with_columns(home=home, k=1 + ROW % 3)


def raked(**options):
    poll = pl.read_csv(Path(__file__).parents[1] / "poll.csv")
    totals = pn.Totals.from_means(SHARES, size=40e6)
    return pn.calibrate(poll, "score", on="sex + age + C(region)", reference=totals, **options)


def test_the_poll_by_household():
    found = raked(clusters="household").mean()
    assert found["estimate"].item() == pytest.approx(5.09591093, abs=1e-7)
    assert found["se"].item() == pytest.approx(0.06695, rel=0.01)


@pytest.mark.parametrize(
    "method", [pn.Bootstrap(600), pn.Bootstrap(600, fpc=False), pn.Jackknife(), pn.Jackknife(150)]
)
def test_replicates_and_their_weights(method):
    fit = raked(clusters="household", variance=method)
    se = fit.mean()["se"].item()
    assert se == pytest.approx(0.06695, rel=0.01 if method == pn.Jackknife() else 0.12)
    rows = fit.replicate_weights()
    weights = rows.select(cs.starts_with("weight_")).to_numpy()
    means = rows["spend"].fill_null(0).to_numpy() @ weights / weights.sum(axis=0)
    further = fit.update(target=pl.col("spend").fill_null(0))
    np.testing.assert_allclose(means, further.replicates()["estimate"], rtol=1e-6)


def test_coefficients_and_domains_against_dense_totals(world, homes):
    options = {"clusters": "home", "variance": PLAIN}
    fit = pn.mass_impute(homes, "y", outcome=TERMS, reference=world.survey, **options)
    x, y, rows = dense(homes), homes["y"].to_numpy(), world.rows
    scores = x * (y - x @ np.linalg.lstsq(x, y)[0])[:, None] @ np.linalg.inv(x.T @ x)
    totals = np.array([np.bincount(homes["home"], column) for column in scores.T])
    np.testing.assert_allclose(fit.coefficients()["se"], np.sqrt((totals**2).sum(axis=1)), 1e-7)
    parts = rows.sort("area", "flag").partition_by("area", "flag")
    means = np.array([np.average(dense(part), 0, part["d"]) for part in parts])
    expected = np.sqrt(((means @ totals) ** 2).sum(axis=1))
    np.testing.assert_allclose(fit.mean(by=["area", "flag"])["se_sample"], expected, 1e-7)


@pytest.mark.parametrize("name", [n for n in CATALOGUE if "learner" not in n and n != "penalty"])
def test_clusters_of_one_row_change_nothing(name):
    case = make_case(name).change(sample=[ROW.alias("id"), (ROW % 7).alias("part")])
    plain, fit = case.fit(variance=PLAIN), case.fit(clusters=["part", "id"], variance=PLAIN)
    for result in (lambda f: f.mean(by="area"), lambda f: f.contrast("area"), pn.Fit.total):
        assert_same(result(fit), result(plain), 1e-6)


@pytest.mark.parametrize("name", CATALOGUE)
def test_copies_in_one_cluster_add_no_precision(name):
    case = make_case(name).change(sample=ROW.alias("id"), rows=pl.col("d") * 1000)
    options = {"trim": pn.Trim(2, relative=True)} if name == "trimmed" else {}
    copied = replace(case, sample=pl.concat([case.sample] * 4)).change(rows=pl.col("d") * 4)
    alone, together = (c.mean(clusters="id", **options)["se_sample"].item() for c in (case, copied))
    # Donors, folds and shrinkage change with the number of rows.
    assert together == pytest.approx(alone, rel=0.3 if name in ("nn", "pmm") else 0.1)


@pytest.mark.parametrize("variance", ["analytic", pn.Jackknife(20), pn.BRR(8), pn.MiniBootstrap(5)])
def test_case_weights_and_skips(world, homes, variance):
    homes = homes.with_columns(pl.when(pl.col("z") < 1).then("y").alias("y"))
    models = {"selection": TERMS, "outcome": TERMS, "reference": world.survey}
    options = models | {"clusters": "home", "target_nulls": "skip", "variance": variance}
    weighted = pn.doubly_robust(homes, "y", case_weights="k", **options)
    repeated = pn.doubly_robust(
        homes[np.repeat(np.arange(homes.height), homes["k"])], "y", **options
    )
    assert_same(weighted.mean(by="area"), repeated.mean(by="area"), 1e-6)


def test_spilled_in_several_passes_and_on_workers(world, homes, monkeypatch):
    def results(**options):
        fit = pn.ipw(
            homes, "y", selection=TERMS, reference=world.survey, clusters="home", **options
        )
        resampled = fit.update(variance=pn.Bootstrap(4))
        return fit.mean(by=["area", "g"]), fit.coefficients(), resampled.mean(by="area")

    expected = results()
    settings = {"n_workers": 2, "processes": False, "dashboard_address": "127.0.0.1:0"}
    with Client(threads_per_worker=1, **settings) as client:
        remote = results(engine=client)
    monkeypatch.setattr(clustered, "_MOST_HELD", 500)
    with pn.Config(memory_budget=0):
        spilled = results()
    for found, frame in zip([*remote, *spilled], expected * 2, strict=True):
        assert_same(found, frame, 1e-7)


def test_a_learner_never_sees_the_cluster_that_it_predicts(world):
    twins = pl.concat([world.sample.with_columns(pl.col("x") + k * 1e-3, id=ROW) for k in range(3)])
    options = {"selection": "x", "outcome": "x + z", "reference": world.survey}
    fit = pn.doubly_robust(twins, "y", model=KNeighborsRegressor(1), **options)
    assert (
        fit.residuals()["rmse"].item()
        < 0.6
        < 1.3
        < fit.update(clusters="id").residuals()["rmse"][0]
    )


def test_a_penalty_is_validated_on_other_clusters(world):
    rng, names = np.random.default_rng(1), [f"v{k}" for k in range(20)]
    noise = pl.DataFrame(rng.standard_normal((60, 21)), [*names, "y"]).with_columns(id=ROW)
    twins = pl.concat([noise.with_columns(pl.col("y") + k * 1e-3) for k in range(8)])
    options = {"outcome": names, "reference": pn.Population(pl.concat([twins] * 9))}
    fit = pn.mass_impute(twins, "y", penalty="lasso", **options)
    kept = [f.path().filter("chosen")["terms"].item() for f in (fit, fit.update(clusters="id"))]
    assert kept[1] < 5 < 10 < kept[0]


def test_refusals(world, homes):
    options = {"reference": world.survey, "clusters": "home"}
    with pytest.raises(pn.OptionError, match=r"clusters=.*independent"):
        pn.two_arm(homes, "y", selection="x", variance_rule="imputation", **options)
    with pytest.raises(pn.OptionError, match="bias_correction=True"):
        pn.mass_impute(homes, "y", outcome="x", model=pn.NN(), **options)
    with pytest.raises(pn.OptionError, match="independent"):
        make_case("sample_likelihood").fit(clusters="area").goodness_of_fit()
    fit = pn.ipw(homes, "y", selection="x", reference=world.survey)
    with pytest.raises(pn.OptionError, match="give both the same"):
        pn.calibrate(homes, "y", on="x", base_weights=fit, **options)
    with pytest.raises(pn.InputError, match="all rows have the same"):
        fit.update(clusters=pl.col("flag") * 0).mean()
    with pytest.raises(pn.InputError, match=r"nulls or NaN: 'home'"):
        fit.update(clusters=pl.when(pl.col("z") < 1).then("home")).mean()
    with pytest.raises(pn.OptionError, match="names no column"):
        fit.update(clusters=[])
    with pytest.raises(pn.InputError, match="too many for a sample of 4 clusters"):
        fit.update(clusters="area", penalty="lasso").mean()
