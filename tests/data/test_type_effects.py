"""An expression whose value depends on a type that differs between the sources."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn

AGE, GRADE, WHEN = pl.col("age"), pl.col("grade"), pl.col("when")


def people(seed):
    rng = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "age": rng.integers(18, 90, 300),
            "grade": rng.choice(["low", "middle", "high"], 300),
            "when": [datetime(2024, 1, 1) + timedelta(hours=h) for h in rng.uniform(0, 999, 300)],
            "y": rng.standard_normal(300),
            "d": rng.uniform(50, 150, 300),
        }
    ).with_columns(WHEN.dt.replace_time_zone("UTC"))


def kinds(term, change, side):
    frames = [people(0), people(1)]
    frames[side] = frames[side].with_columns(change)
    survey = pn.Survey(frames[1].lazy(), weights="d")
    with warnings.catch_warnings(action="ignore", category=pn.NonprobWarning):
        fit = pn.mass_impute(frames[0], "y", outcome=[term.alias("term")], reference=survey)
        return fit.warnings()["kind"].to_list()


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(
    ("term", "change", "remedy"),
    [
        (AGE * AGE, AGE.cast(pl.Int8), AGE.cast(pl.Float64) ** 2),
        (
            GRADE >= "middle",
            GRADE.cast(pl.Enum(["low", "middle", "high"])),
            GRADE.cast(pl.String) >= "middle",
        ),
        (
            WHEN.dt.weekday() > 5,
            WHEN.dt.convert_time_zone("Asia/Tokyo"),
            WHEN.dt.convert_time_zone("UTC").dt.weekday() > 5,
        ),
    ],
)
def test_a_type_that_changes_a_term(term, change, remedy, side):
    assert "differing_types" in kinds(term, change, side)
    assert "differing_types" not in kinds(remedy, change, side)


@pytest.mark.parametrize("dtype", [pl.UInt8, pl.Float32])
@pytest.mark.parametrize("term", [AGE.log(), AGE > 40, AGE / 7, AGE // 10])
def test_a_type_that_changes_nothing(term, dtype):
    assert "differing_types" not in kinds(term, AGE.cast(dtype), 1)
