"""A drawn job gives what the same call gives in Python."""

import json
import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.command import main
from tests.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")

POLL = pl.read_csv(Path(__file__).parent.parent / "poll.csv")
MODELS = {"calibrate": ["on"], "ipw": ["selection"], "doubly_robust": ["selection", "outcome"]}
CHOICES = [{"clusters": "household"}, {"over": "wave"}, {"seed": 3}, {"target_nulls": "skip"}]


@pytest.mark.parametrize("number", range(int(os.environ.get("LONG_EXAMPLES", 9))))
def test_a_job_equals_its_call(number, tmp_path):
    rng, estimator = np.random.default_rng(number), list(MODELS)[number % 3]
    terms = rng.permutation(["sex", "age", "C(region)"])[: rng.integers(1, 4)]
    options = {"target": "score"} | dict.fromkeys(MODELS[estimator], " + ".join(terms))
    for choice in CHOICES:
        options |= choice if rng.random() < 0.5 else {}
    rows = POLL.select("sex", "age", "region").with_columns(d=rng.uniform(50, 500, POLL.height))
    kind, by = rng.choice(["csv", "parquet"]), str(rng.choice(["sex", "age"]))
    for name, frame in (("sample", POLL), ("survey", rows)):
        getattr(frame, f"write_{kind}")(tmp_path / f"{name}.{kind}")
    keys = "\n".join(f"{key} = {json.dumps(value)}" for key, value in options.items())
    (job := tmp_path / "job.toml").write_text(
        f'[sample]\npath = "sample.{kind}"\n[reference]\npath = "survey.{kind}"\nweights = "d"\n'
        f'[fit]\nestimator = "{estimator}"\n{keys}\n[output]\nweights = "weights.parquet"\n'
        f'estimates = {{ path = "estimates.parquet", by = "{by}" }}\n'
    )
    assert main(["run", str(job)]) == 0
    fit = getattr(pn, estimator)(POLL, reference=pn.Survey(rows, weights="d"), **options)
    assert_same(pl.read_parquet(tmp_path / "estimates.parquet"), fit.mean(by=by), 1e-7)
    found = pl.read_parquet(tmp_path / "weights.parquet")
    assert_same(found.select("weight"), fit.weights().select("weight"), 1e-7)
