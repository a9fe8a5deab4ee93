"""A cross of two factors of 100 levels, with 150 cells that occur, is a factor of those cells."""

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.support import assert_same

RNG = np.random.default_rng(0)
# The first levels of the two factors never occur together.
CELLS = [(k, (k + 1) % 100) for k in range(100)] + [(k, k + 7) for k in range(50)]


def rows(size):
    cell = np.append(np.tile(np.arange(150), 3), RNG.integers(150, size=size - 450))
    a, b = np.array(CELLS)[cell].T
    x = RNG.normal(3, size=size)
    frame = pl.DataFrame({"a": [f"a{k:02}" for k in a], "b": [f"b{k:02}" for k in b], "x": x})
    return frame.with_columns(
        cell=pl.col("a") + ":" + pl.col("b"),
        y=np.sin(cell) + x + RNG.normal(size=size),
        d=RNG.uniform(20, 60, size),
    )


SAMPLE, ROWS = rows(1500), rows(1200)
SURVEY = pn.Survey(ROWS, weights="d")
FITS = {
    "poststratify": lambda t, **k: pn.poststratify(SAMPLE, "y", on=t, **k),
    "calibrate": lambda t, **k: pn.calibrate(SAMPLE, "y", on=t, **k),
    "ipw": lambda t, **k: pn.ipw(SAMPLE, "y", selection=t, **k),
    "mass_impute": lambda t, **k: pn.mass_impute(SAMPLE, "y", outcome=t, **k),
    "mrp": lambda t, **k: pn.mrp(SAMPLE, "y", outcome="1", varying=t, **k),
}


def totals(name):
    return pn.Totals(
        {name: dict(ROWS.group_by("cell").agg(pl.sum("d")).rows())}, size=ROWS["d"].sum()
    )


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("known", [False, True], ids=["survey", "totals"])
def test_a_cross_equals_the_single_factor(name, known):
    crossed, single = (
        FITS[name](terms, reference=totals(terms) if known else SURVEY) for terms in ("a:b", "cell")
    )
    assert_same(crossed.mean(), single.mean(), 1e-7)
    for result in ("coefficients", "balance"):
        found, expected = (getattr(fit, result)().drop("term") for fit in (crossed, single))
        assert_same(found, expected, 1e-6)


@pytest.mark.filterwarnings("ignore:These columns are constant")
@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("a * b", "cell"),
        ("a + a:b", "cell"),
        ("a:b + x - 1", "cell + x"),
        ("a * b * x", "cell * x"),
    ],
)
def test_coefficients_give_the_predictions(terms, same):
    fit, single = (FITS["mass_impute"](text, reference=SURVEY) for text in (terms, same))
    assert_same(fit.mean(), single.mean(), 1e-6)
    predicted = np.zeros(ROWS.height)
    for term, estimate in fit.coefficients().select("term", "estimate").rows():
        column = np.ones(ROWS.height)
        for part in term.split(":") if term != "Intercept" else ():
            column *= (ROWS["x"] if part == "x" else ROWS[part[0]] == part[2:-1]).to_numpy()
        predicted += estimate * column
    np.testing.assert_allclose(predicted, single.imputed("fitted")["fitted"], atol=1e-6)


@pytest.mark.parametrize("name", ["poststratify", "calibrate", "ipw", "mass_impute"])
def test_a_cell_that_only_the_reference_has_is_refused(name):
    more = pl.concat([ROWS, ROWS.head(1).with_columns(b=pl.lit("b50"))])
    with pytest.raises(pn.InputError, match=r"a\[a00\]:b\[b50\]"):
        FITS[name]("a:b", reference=pn.Survey(more, weights="d")).mean()


def test_an_empty_cell_has_no_prediction():
    new = pl.DataFrame({"a": ["a00"], "b": ["b50"]})
    with pytest.warns(pn.NonprobWarning, match="combination"):
        assert FITS["mass_impute"]("a:b", reference=SURVEY).predict(new)["y"].to_list() == [None]
