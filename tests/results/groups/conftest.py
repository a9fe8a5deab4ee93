from pathlib import Path

import polars as pl
import pytest


@pytest.fixture(scope="session")
def poll():
    return pl.read_csv(Path(__file__).parents[2] / "poll.csv")


@pytest.fixture(scope="session")
def waves(world):
    """A sample and a survey's rows, each in two waves that are mixed."""
    wave = ((pl.col("z") * 313).sin() > 0).cast(pl.Int64).alias("wave") + 1
    return world.sample.with_columns(wave), world.rows.with_columns(wave)
