import json
import sys

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_nonprob as pn
from tests.support import TERMS, Watched


@pytest.fixture(scope="module")
def fit(world):
    return pn.doubly_robust(
        world.sample, "y", selection=TERMS, outcome=TERMS, reference=world.survey
    )


def test_distances(fit, world):
    rows, survey = fit.weights(), world.rows

    def shares(frame, weight, column, points):
        values, weights = frame[column].to_numpy(), frame.select(weight).to_numpy()[:, 0]
        inside = values[:, None] == points if column == "area" else values[:, None] <= points
        return weights @ inside / weights.sum()

    found = fit.distances(["x", "area"])
    for row, points in zip(
        found.iter_rows(named=True), (survey["x"], survey["area"].unique()), strict=True
    ):
        wanted = shares(survey, "d", row["term"], points.to_numpy())
        for name, weight in (("before", pl.col("weight") * 0 + 1), ("after", "weight")):
            gaps = np.abs(shares(rows, weight, row["term"], points.to_numpy()) - wanted)
            expected = (
                pytest.approx(gaps.sum() / 2)
                if row["term"] == "area"
                else pytest.approx(gaps.max(), abs=0.01)
            )
            assert row[name] == expected


def test_overlap(fit, world):
    found, chance = fit.overlap(bins=5), fit.predict(world.rows)["propensity"]
    edges = [0, *found["upper"][:-1], 1]
    expected = np.histogram(chance, edges, weights=world.rows["d"])[0] / world.rows["d"].sum()
    assert found["reference"].to_list() == pytest.approx(expected)
    assert found["unweighted"].to_list() == pytest.approx(
        np.histogram(fit.weights()["propensity"], edges)[0] / world.sample.height
    )


def test_residuals_and_effective_size(fit, world):
    residual = (world.sample["y"] - fit.predict(world.sample, name="m")["m"]).to_numpy()
    spread = np.quantile(residual, [0, 0.25, 0.5, 0.75, 1], method="inverted_cdf")
    expected = *spread, 0, residual.std(), 1 - residual.var() / world.sample["y"].var(ddof=0)
    assert fit.residuals().row(0)[1:] == pytest.approx(expected, abs=1e-10)
    weight = fit.weights()["weight"]
    assert fit.summary()["effective_size"].item() == pytest.approx(
        weight.sum() ** 2 / (weight**2).sum()
    )


def test_likelihoods_agree_with_r(fit, world, r):
    code = """lapply(list(glm(y ~ x + g + flag, gaussian, s),
    glm(binary ~ x + g + flag, binomial, s),
    glm(count ~ x + g + flag, poisson, s), glm(joined ~ x + g + flag, binomial("probit"), p)),
    function(m) c(logLik(m), AIC(m)))"""
    people = world.population.with_columns(
        joined=pl.col("x").is_in(world.sample["x"].to_list()).cast(int)
    )
    families = {"y": "gaussian", "binary": "binomial", "count": "poisson"}
    found = [
        fit.update(target=y, family=family).likelihood().row(1)[3:]
        for y, family in families.items()
    ]
    found.append(fit.update(reference=pn.Population(people), link="probit").likelihood().row(0)[3:])
    np.testing.assert_allclose(np.ravel(found), r(code, s=world.sample, p=people), rtol=1e-8)
    assert fit.likelihood()["aic"][0] is None
    chance = fit.predict(world.rows)["propensity"]
    pseudo = (
        stats.logistic.ppf(fit.weights()["propensity"]).sum()
        + (world.rows["d"] * (1 - chance).log()).sum()
    )
    assert fit.likelihood()["log_likelihood"][0] == pytest.approx(pseudo)


def test_compare(fit, world):
    other = pn.ipw(world.sample.lazy(), "y", selection="x", reference=world.survey)
    found = pn.compare({"DR": fit, "IPW": other}, by="flag").collect()
    assert found.columns[:3] == ["fit", "flag", "target"]
    assert found.filter(fit="IPW").drop("fit").equals(other.mean(by="flag").collect())
    assert isinstance(pn.compare({"DR": fit}), pl.DataFrame)


MARKUP = "<img src=x onerror=alert(1)>{datum.a}"


def test_charts_hold_only_aggregates_and_render(fit, world):
    import vl_convert

    named = world.sample.with_columns(pl.col("area").replace("west", MARKUP).alias("a.b[0]"))
    survey = world.design(
        world.rows.with_columns(pl.col("area").replace("west", MARKUP).alias("a.b[0]"))
    )
    penalty = pn.Penalty(path_length=8, folds=3)
    fit = fit.update(
        frame=named,
        reference=survey,
        target=["y", "count"],
        penalty=penalty,
        variance=pn.Bootstrap(20),
    )
    charts = {
        "&lt;img src=x": fit.plot.estimates(by="a.b[0]"),
        "g[b]": fit.plot.balance(),
        "Share of the sample": fit.plot.weights(),
        "weighted sample": fit.plot.overlap(),
        "count": fit.plot.replicates(),
        "outcome model of y": fit.plot.path(),
        "first": pn.plot_comparison({"first": fit, "second": fit.update(penalty=None)}),
    }
    for text, chart in charts.items():
        spec = chart.to_dict()
        assert max(map(len, spec["datasets"].values())) < 100
        svg = vl_convert.vegalite_to_svg(json.dumps(spec))
        assert text in svg and "<img" not in svg


def test_views_start_no_work_and_escape_names(world):
    watched = Watched(world.sample.rename({"y": MARKUP}))
    fit = pn.ipw(watched.frame, MARKUP, selection="x + C(flag)", reference=world.survey)
    assert "x + C(flag)" in repr(fit) and "No estimates yet" in fit._repr_html_()
    assert watched.reads == []
    estimate = f"{fit.mean().collect()['estimate'].item():.3f}"
    assert estimate in repr(fit) and estimate in fit._repr_html_()
    assert "<img" not in fit._repr_html_()


def test_a_missing_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "altair", None)
    with pytest.raises(pn.MissingExtraError, match="'plot' extra"):
        fit.plot.weights()


def test_a_chart_of_replicates_that_differ_only_by_rounding(world):
    options = {"selection": "x", "reference": world.survey, "variance": pn.Bootstrap(20)}
    fit = pn.ipw(world.sample.with_columns(y=0.1), "y", **options)
    assert fit.replicates()["estimate"].n_unique() > 1
    assert fit.plot.replicates().data["count"].sum() == 20
    with pytest.raises(pn.OptionError, match="bins=0"):
        fit.plot.replicates(bins=0)
