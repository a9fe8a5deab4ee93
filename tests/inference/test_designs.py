"""Survey designs against R's survey package, and the replicates that are made from them."""

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.inference.design_variance import DesignVariance
from polars_nonprob.inference.replicates.plans import make_plan
from tests.support import PLAIN

DESIGNS = [
    ({}, "ids = ~1"),
    ({"strata": ["stratum", "flag"]}, "ids = ~1, strata = ~interaction(stratum, flag)"),
    ({"strata": "stratum", "fpc": "rows"}, "ids = ~1, strata = ~stratum, fpc = ~rows"),
    ({"clusters": "psu"}, "ids = ~psu"),
    ({"strata": "stratum", "clusters": ["psu", "ssu"]}, "ids = ~psu + ssu, strata = ~stratum"),
    (
        {"strata": "stratum", "clusters": "psu", "fpc": "psus"},
        "ids = ~psu, strata = ~stratum, fpc = ~psus",
    ),
    (
        {"strata": "stratum", "clusters": ["psu", "ssu"], "fpc": ["psus", "ssus"]},
        "ids = ~psu + ssu, strata = ~stratum, fpc = ~psus + ssus",
    ),
    (
        {"strata": "stratum", "clusters": ["psu", "ssu"], "fpc": ["psus", "ssus", "units"]},
        "ids = ~psu + ssu + id, strata = ~stratum, fpc = ~psus + ssus + units",
    ),
]


@pytest.fixture(scope="module")
def rows(world):
    """Three stages with unequal sizes. Stratum 3 is taken whole at the first."""
    i = pl.int_range(pl.len())
    frame = world.rows.with_columns(id=i, stratum=i % 4, psu=i // 4 % (5 + i % 4), ssu=i // 97 % 3)
    return frame.with_columns(
        rows=400 + 100 * pl.col("stratum"),
        psus=pl.when(stratum=3).then(8).otherwise(9 + 4 * pl.col("stratum")),
        ssus=4 + pl.col("psu"),
        units=20 + pl.col("ssu"),
    )


def imputation(world, rows, variance="analytic", **design):
    """A fit whose target is x itself, so that only the survey adds variance."""
    survey, target = pn.Survey(rows, weights="d", **design), (pl.col("x") + 2).alias("t")
    return pn.mass_impute(world.sample, target, outcome="x", reference=survey, variance=variance)


STATISTICS = """with(list(), { t <- ~I(x + 2)
c(SE(svymean(t, s)), SE(svytotal(t, s)), SE(svyby(t, ~area, s, svymean))) })"""


def standard_errors(fit):
    return [se for f in (fit.mean(), fit.total(), fit.mean(by="area")) for se in f["se_reference"]]


def test_designs_agree_with_r(world, rows, r):
    calls = [
        f"{{ s <- svydesign({text}, weights = ~d, data = b, nest = TRUE); {STATISTICS} }}"
        for _, text in DESIGNS
    ]
    expected = r(f"library(survey); list({', '.join(calls)})", b=rows)
    found = [standard_errors(imputation(world, rows, **design)) for design, _ in DESIGNS]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-8)


@pytest.fixture(scope="module")
def lonely_rows(rows):
    return rows.with_columns(psu=pl.when(stratum=1).then(0).otherwise("psu"))


def test_lonely_strata_agree_with_r(world, lonely_rows, r):
    code = """library(survey); lapply(c("certainty", "adjust", "average"), function(how) {
    options(survey.lonely.psu = how)
    SE(svymean(~x, svydesign(~psu, strata = ~stratum, weights = ~d, data = b, nest = TRUE))) })"""
    design = {"strata": "stratum", "clusters": "psu"}
    found = [
        imputation(world, lonely_rows, lonely=how, **design)
        .update(variance=PLAIN)
        .mean()["se_reference"]
        .item()
        for how in ("certainty", "center", "average")
    ]
    np.testing.assert_allclose(found, r(code, b=lonely_rows), rtol=1e-8)
    with pytest.raises(pn.InputError, match=r"single cluster.*: 1\. .*lonely="):
        imputation(world, lonely_rows, **design).mean()


def test_jackknife_agrees_with_r(world, rows, r):
    code = f"""library(survey); lapply(list(NULL, ~stratum), function(strata) {{
    s <- svydesign(~psu, strata = strata, weights = ~d, data = b, nest = TRUE)
    s <- as.svrepdesign(s, mse = TRUE); {STATISTICS} }})"""
    found = [
        standard_errors(imputation(world, rows, pn.Jackknife(50), clusters="psu", strata=strata))
        for strata in (None, "stratum")
    ]
    np.testing.assert_allclose(np.ravel(found), r(code, b=rows), rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "in_r"),
    [
        ({"method": "bootstrap"}, 'type = "bootstrap"'),
        ({"method": "brr", "fay": 0.3}, 'type = "Fay", rho = 0.3'),
        ({"method": "sdr"}, 'type = "successive-difference"'),
        ({"method": "jackknife"}, 'type = "JK1", scale = 11 / 12'),
        (
            {"method": "jackknife", "rscales": range(1, 13)},
            'type = "JKn", scale = 1, rscales = 1:12',
        ),
    ],
)
def test_shipped_replicates_agree_with_r(world, rows, r, options, in_r):
    noise = np.random.default_rng(0).uniform(0.5, 1.5, (12, rows.height))
    frame = rows.with_columns(
        (pl.col("d") * pl.Series(m)).alias(f"w{k}") for k, m in enumerate(noise)
    )
    code = f"""library(survey); s <- suppressWarnings(svrepdesign(data = b, weights = ~d,
    repweights = "^w[0-9]+", combined.weights = TRUE, mse = TRUE, {in_r})); {STATISTICS}"""
    replicates = pn.Replicates(pl.selectors.matches(r"^w\d"), **options)
    fit, expected = imputation(world, frame, replicates=replicates), r(code, b=frame)
    np.testing.assert_allclose(standard_errors(fit), expected, rtol=1e-8)
    np.testing.assert_allclose(
        standard_errors(fit.update(variance=pn.Jackknife(5))), expected, rtol=1e-7
    )
    resampled = fit.update(variance=pn.Bootstrap(120)).mean()["se"].item()
    assert resampled == pytest.approx(expected[0], rel=0.02)


CASES = [design for design, _ in DESIGNS[1:]] + [
    {"strata": "stratum", "clusters": "psu", "lonely": how} for how in ("center", "average")
]


@pytest.mark.parametrize("design", CASES)
@pytest.mark.parametrize(
    "method", [pn.Bootstrap(90), pn.Jackknife(6), pn.Jackknife(900), pn.BRR(32, fay=0.2)], ids=str
)
def test_replicates_reproduce_the_variance_of_totals(world, rows, lonely_rows, design, method):
    """Averaged over seeds and many variables, with weights that are never negative."""
    fit = imputation(world, lonely_rows if "lonely" in design else rows, **design)
    found = fit._analysis.run(lambda solved: solved.data.base.design)
    z = np.random.default_rng(0).normal(size=(found.cells, 40)) + 0.1
    full, ratios = found.by_cell(found.weight[None]), []
    for seed in range(1 if getattr(method, "groups", 0) > 100 else 12):
        plan = make_plan(method, found, 2, seed)
        weights = plan.survey_weights(range(plan.scales.size))
        assert weights.min() >= 0
        variance = plan.scales @ ((weights - full) @ z) ** 2
        ratios.append(variance / DesignVariance(found).of(None, z, None))
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)


def test_brr_is_exact_with_two_clusters_in_each_stratum(world, rows):
    paired = rows.with_columns(stratum=pl.col("id") % 13, psu=pl.col("id") // 13 % 2)
    fit = imputation(world, paired, strata="stratum", clusters="psu")
    for fay in (0.0, 0.5):
        balanced = fit.update(variance=pn.BRR(16, fay=fay)).total()
        assert balanced["se"].item() == pytest.approx(fit.total()["se"].item(), rel=1e-7)


def test_t_intervals_use_the_designs_degrees_of_freedom(world, rows):
    found = imputation(world, rows, strata="stratum", clusters="psu").mean(interval="t")
    # 26 clusters in 4 strata.
    assert (found["ci_upper"] - found["estimate"]).item() == pytest.approx(
        2.073873 * found["se"].item()
    )
