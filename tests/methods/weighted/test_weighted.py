"""A file that has its weights already, against R's survey package."""

import pickle

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_nonprob as pn
from tests.support import PLAIN, assert_same

ROW, w = pl.int_range(pl.len()), pl.col("w")
DESIGNS = {
    "ids=~1": {},
    "ids=~1, strata=~g": {"strata": "g"},
    "ids=~psu": {"clusters": "psu"},
    "ids=~psu, strata=~g, nest=TRUE": {"strata": "g", "clusters": "psu"},
}


@pytest.fixture(scope="module")
def file(world):
    return world.sample.with_columns(
        w=(5 + 9 * pl.col("z").abs()) * (ROW % 17 > 0),
        psu=ROW % 12,
        asked=pl.when(pl.col("z") < 1).then("count"),
    )


def numbers(*frames):
    return np.concatenate([frame[column] for frame in frames for column in ("estimate", "se")])


@pytest.mark.parametrize("design", DESIGNS)
def test_against_r(r, file, design):
    expected = r(
        f"""library(survey); d <- svydesign({design}, weights=~w, data=file)
        lapply(list(svymean(~y, d), svytotal(~y, d), svyby(~y, ~area, d, svymean),
          svyby(~y, ~area, d, svytotal), svymean(~party, d), svyratio(~y, ~count, d),
          svymean(~asked, d, na.rm=TRUE),
          svycontrast(svyby(~y, ~flag, d, svymean, covmat=TRUE), c(1, -1))),
          function(s) c(coef(s), SE(s)))""",
        file=file,
    )
    fit = file.nonprob.weighted("y", weights="w", variance=PLAIN, **DESIGNS[design])
    found = numbers(
        fit.mean(),
        fit.total(),
        fit.mean(by="area"),
        fit.total(by="area"),
        fit.proportion("party"),
        fit.ratio("y", "count"),
        fit.update(target="asked", target_nulls="skip").mean(),
        fit.contrast("flag"),
    )
    np.testing.assert_allclose(np.abs(found), np.abs(expected), 1e-9)
    assert fit.mean()["n"].item() == (file["w"] > 0).sum()


@pytest.mark.parametrize("clusters", [None, "psu"])
def test_lonely_strata(r, file, clusters):
    file = file.with_columns(g=pl.when(ROW == 1).then(pl.lit("alone")).otherwise("g"))
    fit = pn.weighted(file, "y", weights="w", strata="g", clusters=clusters, variance=PLAIN)
    with pytest.raises(pn.InputError, match=r"single.*'alone'.*lonely="):
        fit.mean()
    expected = r(
        f"""library(survey)
        d <- svydesign(ids=~{clusters or 1}, strata=~g, nest=TRUE, weights=~w, data=file)
        lapply(c("certainty", "adjust", "average"), function(rule) {{
          options(survey.lonely.psu=rule); SE(svymean(~y, d)) }})""",
        file=file,
    )
    found = [fit.update(lonely=k).mean()["se"].item() for k in ("certainty", "center", "average")]
    np.testing.assert_allclose(found, expected, 1e-9)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("method", [pn.Jackknife(1000), pn.Bootstrap(400), pn.BRR(256, fay=0.3)])
def test_replicates(file, design, method):
    file = file.with_columns(psu=ROW % 200)
    fit = pn.weighted(file, "y", weights="w", variance=PLAIN, **DESIGNS[design])
    resampled = fit.update(variance=method)
    se = resampled.total()["se"].item()
    exact = isinstance(method, pn.Jackknife)
    assert se == pytest.approx(fit.total()["se"].item(), rel=1e-9 if exact else 0.15)
    weights = resampled.replicate_weights().select(cs.starts_with("weight_")).to_numpy()
    gaps = file["y"].to_numpy() @ weights - fit.total()["estimate"].item()
    assert resampled.replicate_scales()["scale"].to_numpy() @ gaps**2 == pytest.approx(se**2)


@pytest.mark.parametrize("variance", [PLAIN, pn.Jackknife(30)])
def test_weights_that_average_one(file, variance):
    whole = pn.weighted(file, "y", weights="w", clusters="psu", variance=variance)
    fit = whole.update(weights=w / w.mean())
    assert_same(fit.mean(by="area"), whole.mean(by="area"))
    assert fit.weights()["weight"].mean() == pytest.approx(1)
    assert fit.summary().select("reference", "reference_size").row(0) == (None, None)
    with pytest.raises(pn.InputError, match="pop_size="):
        fit.total()
    sized = fit.update(pop_size=1e6)
    np.testing.assert_allclose(numbers(sized.mean()), numbers(whole.mean()), 1e-6)
    np.testing.assert_allclose(numbers(sized.total()), 1e6 * numbers(whole.mean()), 1e-6)
    assert sized.weights()["weight"].sum() == pytest.approx(1e6)


def test_case_weights_and_pickles(file):
    file = file.with_columns(k=1 + ROW % 3)
    fit = pn.weighted(file, "y", weights="w", strata="g", case_weights="k")
    repeated = file[np.repeat(np.arange(file.height), file["k"])]
    expected = pn.weighted(repeated, "y", weights="w", strata="g").mean(by="area")
    assert_same(fit.mean(by="area"), expected)
    assert_same(pickle.loads(pickle.dumps(fit)).mean(by="area"), expected)
    assert "weighted by 'w', in strata of 'g'" in repr(fit)
    with pytest.raises(pn.OptionError, match="need clusters="):
        fit.update(variance=pn.Bootstrap())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": w - 1}, pn.InputError, "negative in"),
        ({"weights": w * 0}, pn.InputError, "0 in every row"),
        ({"weights": "g"}, pn.InputError, "not a number"),
        ({"weights": "asked"}, pn.InputError, "nulls or NaN: 'asked'"),
        ({"pop_size": 5}, pn.InputError, "less than the sample's size"),
        ({"tol": 0.1}, pn.OptionError, "no model"),
        ({"nulls": "indicator"}, pn.OptionError, "no model"),
    ],
)
def test_bad_input(file, options, error, message):
    with pytest.raises(error, match=message):
        pn.weighted(file, "y", **{"weights": "w"} | options).mean()


def test_what_needs_a_reference(file):
    fit = pn.weighted(file, "y", weights="w")
    for result in (fit.balance, fit.distances, fit.pooled):
        with pytest.raises(pn.OptionError, match=r"needs a reference.*base_weights"):
            result()
