import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.support import design_variance, make_world, triple

CASES = [
    ("x", 0.3, 2),
    ("x + z", 0.75, 2),
    ("x + z", 0.5, 1),
    ("x + z + w", 1.5, 2),
    ("x + w", 0.4, 0),
]


def test_agrees_with_r(world, r):
    """With case weights, against R on the repeated rows."""
    more = [(pl.col("z") * pl.col("x")).exp().alias("w"), (pl.int_range(pl.len()) % 3).alias("n")]
    sample, rows = world.sample.with_columns(more), world.rows.with_columns(more)
    for weights, repeated in (
        (None, sample),
        ("n", sample[np.repeat(np.arange(sample.height), sample["n"])]),
    ):
        calls = [
            f"predict(loess(y ~ {terms}, s, span = {span}, degree = {degree}, "
            'surface = "direct"), b)'
            for terms, span, degree in CASES
        ]
        options = {"reference": world.design(rows), "case_weights": weights}
        found = [
            pn.mass_impute(
                sample, "y", outcome=terms, model=pn.Loess(span=span, degree=degree), **options
            ).imputed()["y"]
            for terms, span, degree in CASES
        ]
        np.testing.assert_allclose(
            np.ravel(found), r(f"list({', '.join(calls)})", s=repeated, b=rows), atol=1e-6
        )


def test_variance_agrees_with_the_smoother_matrix(world):
    sample = world.sample.head(50)
    units = [(pl.int_range(pl.len()) == j).alias(f"e{j}") for j in range(50)]
    fit = pn.mass_impute(sample, "y", outcome="x", model=pn.Loess(), reference=world.survey)
    columns = fit.update(target=units)
    smoother, hat = (
        columns.predict(f.select("x")).drop("x").to_numpy() for f in (world.rows, sample)
    )
    y, d = sample["y"].to_numpy(), world.rows["d"].to_numpy()
    noise, c, imputed = (y - hat @ y) ** 2 / (1 - np.diag(hat)), d / d.sum(), smoother @ y
    donors = ((c @ smoother) ** 2 - c**2 @ smoother**2) @ noise
    design = design_variance(world.rows, (imputed - c @ imputed) / d.sum())
    assert triple(fit.mean()) == pytest.approx((c @ imputed, np.sqrt(donors), np.sqrt(design)))


@pytest.mark.parametrize("terms", ["x", "x + z"])
def test_the_approximate_surface_is_close(terms):
    world = make_world(size=20_000)
    target = ((2 * pl.col("x")).sin() + pl.col("y")).alias("t")
    fit = pn.mass_impute(
        world.sample, target, outcome=terms, model=pn.Loess(span=0.4), reference=world.survey
    )
    approximate = fit.update(model=pn.Loess(span=0.4, surface="approximate"))
    assert (fit.summary()["surface"].item(), approximate.summary()["surface"].item()) == (
        "direct",
        "approximate",
    )
    assert triple(approximate.mean()) == pytest.approx(triple(fit.mean()), abs=0.002)
    assert (approximate.imputed()["t"] - fit.imputed()["t"]).abs().mean() < 0.02
    quadratic = (pl.col("x") ** 2).alias("t")
    np.testing.assert_allclose(
        approximate.update(target=quadratic).imputed()["t"], world.rows["x"] ** 2, atol=1e-6
    )


@pytest.mark.filterwarnings("ignore:The matching bias")
def test_pmm_matches_on_loess_predictions(world):
    options = {"outcome": "x + z", "reference": world.survey}
    smooth = pn.mass_impute(world.sample, "y", model=pn.Loess(), **options)
    asked, given = (smooth.predict(f, name="m")["m"].to_numpy() for f in (world.rows, world.sample))
    found = smooth.update(model=pn.PMM(1, model=pn.Loess())).matches()["donor_row"]
    assert found.to_list() == np.abs(asked[:, None] - given).argmin(axis=1).tolist()
