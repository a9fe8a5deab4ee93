"""The pooled estimator for fits with a sandwich or replicates."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import polars_nonprob as pn
from tests.support import TERMS, assert_same, dense, dense_sandwich, triple


@pytest.fixture(scope="module")
def rows(world):
    targets = world.population.select("x", "y", "binary")
    return world.rows.join(targets, on="x", maintain_order="left")


def ipw(world, rows, target="y", **options):
    return pn.ipw(world.sample, target, selection=TERMS, reference=world.design(rows), **options)


@pytest.mark.parametrize("share", [0.5, 0.2])
@pytest.mark.parametrize("area", [None, "east"])
def test_matches_a_dense_sandwich(world, rows, share, area):
    x, z = dense(world.sample), dense(rows)
    y, observed = world.sample["y"].to_numpy(), rows["y"].to_numpy()
    inside = [(f["area"] == area).to_numpy() if area else 1 for f in (world.sample, rows)]

    def equations(theta):
        own = share * inside[0] * (y - theta[-1]) / expit(x @ theta[:-1])
        other = (1 - share) * inside[1] * (observed - theta[-1])
        scores = -z * expit(z @ theta[:-1])[:, None]
        return np.column_stack([x, own]), np.column_stack([scores, other])

    start = [-2, 0, 0, 0, 0, 2]
    expected = dense_sandwich(equations, start, rows, lambda t: 1 - expit(x @ t[:-1]))
    found = ipw(world, rows).pooled(share=share, by=area and "area")
    np.testing.assert_allclose(triple(found), expected, rtol=1e-6)


def test_totals_and_a_known_size(world, rows):
    fit = ipw(world, rows, pop_size=6000)
    total = (fit.total()["estimate"][0] + rows["y"].dot(rows["d"])) / 2
    assert fit.pooled(statistic="total")["estimate"][0] == pytest.approx(total)
    np.testing.assert_allclose(
        triple(fit.pooled(statistic="total")), 6000 * np.array(triple(fit.pooled()))
    )


def test_a_share_near_one_gives_the_fit_itself(world, rows):
    survey = world.design(rows)
    fit = pn.doubly_robust(world.sample, "y", selection="g", outcome=TERMS, reference=survey)
    assert_same(fit.pooled(share=1 - 1e-10), fit.mean(), 1e-7)


@pytest.mark.parametrize("variance", [pn.Bootstrap(400), pn.Jackknife(60)])
def test_replicates_agree_with_the_sandwich(world, rows, variance):
    fit = ipw(world, rows, ["y", "binary"])
    found = fit.update(variance=variance).pooled(by="g")
    np.testing.assert_allclose(found["se"], fit.pooled(by="g")["se"], rtol=0.2)


def test_several_targets_and_other_types(world, rows):
    words = rows.with_columns(pl.col("binary").replace_strict({0: "no", 1: "Yes"}))
    single = [ipw(world, rows, target).pooled() for target in ("y", "binary")]
    assert_same(ipw(world, words.reverse(), ["y", "binary"]).pooled(), pl.concat(single))


def test_a_domain_that_the_survey_lacks_has_no_total(world, rows):
    fit = ipw(world, rows.with_columns(pl.col("area").replace("east", "west")))
    with pytest.warns(pn.NonprobWarning, match="area=east"):
        found = fit.pooled(by="area", statistic="total")
    assert found["estimate"].is_null().to_list() == [True, False, False, False]


def test_is_lazy(world, rows):
    reads = []
    lazy = pl.defer(lambda: reads.append(1) or rows, schema=rows.schema)
    frame = ipw(world, lazy).update(frame=world.sample.lazy()).pooled(by="g")
    assert frame.collect_schema().names()[:3] == ["g", "target", "estimate"] and not reads
    assert_same(frame.collect(), ipw(world, rows).pooled(by="g"))


def test_refusals(world, rows):
    fit, gaps = ipw(world, rows), rows.with_columns(pl.when(pl.col("x") > 0).then("y"))
    imputation = pn.mass_impute(world.sample, "y", outcome=TERMS, reference=world.design(rows))
    for call, message in [
        (ipw(world, world.rows).pooled, "reference has no column 'y'"),
        (ipw(world, gaps).pooled, "'y' is null in .* of the reference, and pooled"),
        (ipw(world, rows.with_columns(y="g")).pooled, "is text"),
        (ipw(world, rows, None).pooled, "needs a target"),
        (fit.update(reference=world.totals).pooled, "needs a Survey"),
        (imputation.pooled, "needs weights"),
        (lambda: fit.pooled(by="party"), "no column 'party'"),
        (lambda: fit.pooled(share=1), "share=1"),
        (lambda: fit.pooled(survey_weights="smoothed"), "Use two_arm"),
    ]:
        with pytest.raises(pn.NonprobError, match=message):
            call()
