import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_nonprob as pn
from polars_nonprob.data.table import CHUNK_ROWS
from tests.support import assert_same


def fit(world, outcome, **options):
    return pn.mass_impute(world.sample, "y", outcome=outcome, reference=world.survey, **options)


FORMULAS = [
    "x * g",
    "g + g:x",
    "g:x",
    "x * z * g",
    "x:z",
    "g * area",
    "g + g:area",
    "g + x - 1",
    "x + g + area - 1",
    "x - 1",
    "g * x - 1",
    "g + g:x - 1",
]


def test_formulas_agree_with_r(world, r):
    shift = [pl.col("x") * 3 + 10, pl.col("z") - 4]
    sample, rows = world.sample.with_columns(shift), world.rows.with_columns(shift)
    code = "lapply(c(%s), function(f) { m <- lm(as.formula(paste('y ~', f)), s); "
    code += "c(weighted.mean(predict(m, b), b$d), sort(coef(m))) })"
    expected = r(code % ", ".join(f'"{text}"' for text in FORMULAS), s=sample, b=rows)
    found = []
    for text in FORMULAS:
        fitted = pn.mass_impute(sample, "y", outcome=text, reference=world.design(rows))
        found += [fitted.mean()["estimate"].item(), *fitted.coefficients()["estimate"].sort()]
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


def test_a_cross_without_main_effects_needs_no_warning(world):
    assert_same(fit(world, "g:area").mean(), fit(world, "g * area").mean())
    cell_means = fit(world, "g:area + g:area:x").coefficients()
    assert cell_means.height == 24


def test_column_names(world):
    assert fit(world, "x:g + g + x").coefficients()["term"].to_list() == [
        *("Intercept", "g[b]", "g[c]", "x", "x:g[b]", "x:g[c]")
    ]
    terms = ["x", pl.col("x") ** 2, pl.col("z").exp().alias("e"), pn.factor("flag")]
    assert fit(world, terms).coefficients()["term"].to_list() == [
        *("Intercept", "x", "x_2", "e", "flag[1]")
    ]


def test_enum_order_sets_the_baseline(world):
    sample = world.sample.with_columns(pl.col("g").cast(pl.Enum(["c", "unused", "b", "a"])))
    fitted = pn.mass_impute(sample, "y", outcome="g", reference=world.survey)
    assert fitted.coefficients()["term"].to_list() == ["Intercept", "g[b]", "g[a]"]


@pytest.mark.parametrize(
    "terms",
    [
        ["x", "z", "g", "x:g"],
        [cs.float(), "C(g)", pn.interaction(pl.col("x"), "g")],
        [pl.col("x", "z") * 2, pn.factor(pl.col("g") + "!"), "g:x - x + x"],
    ],
)
def test_lists_expressions_and_selectors(world, terms, recwarn):
    assert_same(fit(world, terms).mean(), fit(world, "x * g + z").mean())


def test_spline_agrees_with_r(world, r):
    code = """library(splines); ends <- range(s$x, b$x); knots <- quantile(s$x, 1:2 / 3, type = 1)
    m <- lm(y ~ bs(x, knots = knots, Boundary.knots = ends) * g, s); predict(m, b)"""
    spline = pn.spline("x", df=5)
    found = fit(world, [spline, "g", pn.interaction(spline, "g")]).imputed()["y"]
    np.testing.assert_allclose(found, r(code, s=world.sample, b=world.rows), rtol=1e-7)


def test_spline_knots_are_exact_across_chunks(world):
    rng = np.random.default_rng(1)
    x = np.exp(3 * rng.normal(size=4 * CHUNK_ROWS))
    sample = pl.DataFrame({"x": x, "y": np.log1p(x)})
    knots = np.quantile(x, [1 / 3, 2 / 3], method="inverted_cdf")
    population = pn.Population(sample.head(50), count=pl.lit(10**5))
    left, right = (
        pn.mass_impute(sample, "y", outcome=term, reference=population).mean()
        for term in (pn.spline("x", df=3, degree=1), pn.spline("x", knots=knots, degree=1))
    )
    assert_same(left, right)


@pytest.mark.parametrize("term", [pl.col("x") - pl.col("x").mean(), pl.col("x").rank()])
def test_expressions_of_other_rows_are_refused(world, term):
    with pytest.raises(pn.OptionError, match="depends on other rows"):
        fit(world, [term])


def test_target_among_the_terms_is_refused(world):
    with pytest.raises(pn.OptionError, match="includes the target"):
        fit(world, "x + y")


def test_null_indicator_equals_explicit_columns(world):
    holes = [
        pl.when(pl.int_range(pl.len()) % k > 0).then(name).alias(name)
        for name, k in (("x", 7), ("g", 9))
    ]
    sample, rows = world.sample.with_columns(holes), world.rows.with_columns(holes)
    options = {"selection": "x + g", "outcome": "x * z + g", "reference": world.design(rows)}
    found = pn.doubly_robust(sample, "y", nulls="indicator", **options)
    filled = [
        pl.col("x").fill_null(0),
        pl.col("x").is_null().alias("m"),
        pl.col("g").fill_null("?"),
    ]
    options = {"selection": "x + m + g", "outcome": "(x + m) * z + g"}
    reference = world.design(rows.with_columns(filled))
    expected = pn.doubly_robust(sample.with_columns(filled), "y", reference=reference, **options)
    assert_same(found.mean(), expected.mean())
    assert_same(found.weights().select("weight"), expected.weights().select("weight"))
