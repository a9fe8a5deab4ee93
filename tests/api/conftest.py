import polars as pl
import pytest

from tests.catalogue import ESTIMATORS, Case
from tests.support import make_world

x, g, flag, y = map(pl.col, ("x", "g", "flag", "y"))


@pytest.fixture(scope="module", params=ESTIMATORS)
def case(request):
    world = make_world(size=2500, survey_size=300)
    # Values that every type holds exactly.
    exact = (x * 64).round() / 64
    if ESTIMATORS[request.param].coarse:
        exact = (x > 0) - 0.75
    # Instruments: `pull` is higher in the sample and unrelated to y, and `lift` predicts y.
    pull = (pl.col("z") * 1000).sin().alias("pull")
    noise = y - 0.8 * x - 0.4 * (g.rank("dense") - 1) + 0.5 * flag
    people = world.population.select("z", lift=(noise + (pl.col("z") * 77).sin()))
    sample, rows = (
        f.with_columns(exact).join(people, on="z", maintain_order="left")
        for f in (world.sample, world.rows)
    )
    return Case(request.param, sample.with_columns(pull + 0.6), rows.with_columns(pull * 2))
