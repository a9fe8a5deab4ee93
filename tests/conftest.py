import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pytest
from hypothesis import settings

import polars_nonprob as pn
from tests import support

SHARED = Path(__file__).parent.parent.parent / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile(
    "long",
    derandomize=False,
    deadline=None,
    max_examples=int(os.environ.get("LONG_EXAMPLES", 400)),
    database=None,
)
settings.load_profile("seeded")


def needed(present, what):
    """Skip without something that users may lack. Under CI, nothing may be missing."""
    if not present:
        if os.environ.get("CI"):
            pytest.fail(f"{what} is missing")
        pytest.skip(f"{what} is missing")


@pytest.fixture(scope="session")
def shared():
    needed(SHARED.is_dir(), "the folder ../shared")
    return SHARED


@pytest.fixture(scope="session")
def r():
    """A function that runs R code on frames, and returns the numbers that it gives."""
    needed(shutil.which("Rscript"), "R")
    try:
        support.run_r("library(survey); 1")
    except RuntimeError:
        needed(False, "R's survey package")
    return support.run_r


@dataclass(frozen=True)
class Study:
    sample: pl.DataFrame
    survey: pn.Survey
    target: str
    terms: str


@pytest.fixture(scope="session")
def vacancies(shared):
    frame = pl.read_csv(shared / "data/vacancies_survey.csv")
    return Study(
        pl.read_csv(shared / "data/vacancies_register.csv"),
        pn.Survey(frame, weights="weight", strata="size"),
        "single_shift",
        "C(region) + private + nace + size",
    )


@pytest.fixture(scope="session")
def nhanes(shared):
    frame = pl.read_csv(shared / "data/nhanes_survey.csv")
    return Study(
        pl.read_csv(shared / "data/nhanes_volunteers.csv"),
        pn.Survey(frame, weights="wts_sp1", strata="strata_sp1", clusters="psu_sp1"),
        "psa_level",
        "C(agecat) + C(race) + C(comorbidity)",
    )


@pytest.fixture(scope="session")
def world():
    return support.make_world()
