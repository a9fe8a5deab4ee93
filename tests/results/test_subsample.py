"""Inverse sampling."""

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.data import origin
from polars_nonprob.results.rows import reader
from tests.support import TERMS, assert_same


def test_chances_follow_the_weights_and_the_size_is_fixed():
    frame = pl.DataFrame(
        {"id": range(6), "base": [1, 1, 2, 3, 5, 4], "times": [1, 1, 3, 1, 1, 0]},
    )
    fit = pn.calibrate(
        frame, on="1", reference=pn.Totals({}, size=160), base_weights="base", case_weights="times"
    )
    drawn = np.array([np.bincount(fit.subsample(seed=k)["id"], minlength=6) for k in range(400)])
    assert (drawn.sum(axis=1) == 3).all()
    assert (drawn.max(axis=0) <= frame["times"].to_numpy()).all()
    np.testing.assert_allclose(drawn.mean(axis=0), np.array([1, 1, 6, 3, 5, 0]) * 3 / 16, atol=0.06)


def test_the_draw_ignores_order_batches_and_laziness(world, monkeypatch):
    fit = pn.ipw(world.sample, "y", selection=TERMS, reference=world.survey)
    drawn = fit.subsample(60)
    assert drawn.schema == world.sample.schema
    assert drawn.n_unique() == 60
    assert not drawn.equals(fit.subsample(60, seed=1))
    monkeypatch.setattr(origin, "CHUNK_ROWS", 50)
    lazy = fit.update(frame=world.sample.reverse().lazy()).subsample(60)
    assert_same(lazy.collect().reverse(), drawn)


def test_cells_are_drawn_in_proportion_across_batches(world, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_ROWS", 50)
    drawn = pn.poststratify(world.sample, on="g", reference=world.totals).subsample(300)
    found, wanted = (f["g"].value_counts().sort("g")["count"] for f in (drawn, world.population))
    assert drawn.height == 300
    np.testing.assert_allclose(found, wanted / 20, atol=1)


def test_refusals(world):
    fit = pn.ipw(world.sample, "y", selection=TERMS, reference=world.survey)
    with pytest.raises(pn.InputError, match=f"Draw at most {fit.subsample().height} rows"):
        fit.subsample(800)
    with pytest.raises(pn.OptionError, match="size=0"):
        fit.subsample(0)
    with pytest.raises(pn.OptionError, match="needs weights"):
        pn.mass_impute(world.sample, "y", outcome=TERMS, reference=world.survey).subsample()
    with pytest.warns(pn.NonprobWarning, match="negative weight"):
        linear = pn.calibrate(world.sample, on=TERMS, reference=world.survey, method="linear")
        linear.summary()
    with pytest.raises(pn.InputError, match="not negative"):
        linear.subsample()
