"""Record saved models of the current version: ``python -m tests.compatibility.record_saved``.

It adds what the version's folder lacks, and never writes a file again: those are kept for good.
The expected values are those of the fits and of Polars, not of the saved forms.
"""

import json
import warnings
from pathlib import Path

import polars as pl

import polars_nonprob as pn
from polars_nonprob.data.variables import Resolver
from polars_nonprob.results.saved import values
from polars_nonprob.results.saved.archive import VERSION
from polars_nonprob.results.saved.translation import translated
from tests.catalogue import CATALOGUE, make_case
from tests.results.saved.expressions import EXPRESSIONS, ROWS

SAVED = Path(__file__).parent / "saved"
x, z = pl.col("x"), pl.col("z")
CALLS = {
    "raking": (
        "calibrate",
        {
            "terms": ["g * flag", x.clip(-1, 1).alias("near")],
            "base_weights": z.abs() + 1,
            "case_weights": 1 + (z > 0),
            "quantiles": {"z": [0.5]},
            "trim": pn.Trim(quantiles=(0.05, 0.95)),
        },
    ),
    "cells": ("poststratify", {"terms": "g + flag"}),
    "splines": (
        "doubly_robust",
        {
            "terms": ["g", pn.spline("x", df=4), pn.interaction("g", "area")],
            "target": "count",
            "family": "poisson",
            "link": "probit",
        },
    ),
    "kernel": ("ipw_kernel", {"terms": "x"}),
    "draws": ("two_arm", {"terms": "x + g"}),
    "heckman": ("heckman", {"target": "binary", "family": "binomial"}),
    "nonignorable": ("sample_likelihood", {}),
    "multilevel": ("mrp", {"target": "binary", "family": "binomial", "effects": "mean"}),
    "choice": (
        "mrp",
        {
            "target": pl.col("party").cast(pl.Enum(["left", "middle", "right"])),
            "family": "multinomial",
            "effects": "mean",
        },
    ),
    "groups": ("ipw", {"terms": "x + g", "over": "flag", "link": "cloglog"}),
}


def record_model(folder, label):
    name, options = CALLS[label]
    case, gives = make_case(name), CATALOGUE[name].results()
    fit, rows = case.fit(**options), case.sample[:8]
    results = {} if label == "choice" else {"mean": fit.mean().select("estimate", "se")}
    if "weights" in gives:
        results["weights"] = fit.weights()[:8].drop(rows.columns)
    if "predict" in gives:
        results["predict"] = fit.predict(rows.drop("y", "count", "binary"))
        results["predict"] = results["predict"][:, rows.width - 3 :]
    results["drift"] = fit.balance().select("term", "reference")
    fit.save(folder / f"{label}.nonprob")
    frames = {"rows": rows, **results}
    write(folder / f"{label}.json", {k: f.to_dict(as_series=False) for k, f in frames.items()})


def record_expressions(path):
    cases = []
    for expr in EXPRESSIONS:
        node = translated(Resolver(ROWS.schema, "sample").one(expr, "terms"), ROWS.schema, ROWS)
        cases.append([node, values.written_table(ROWS.select(expr.alias("value")))])
    write(path, {"rows": values.written_table(ROWS.drop("nested")), "cases": cases})


def write(path, content):
    path.write_text(json.dumps(content, separators=(",", ":")) + "\n")


def main():
    warnings.simplefilter("ignore", pn.NonprobWarning)
    (folder := SAVED / str(VERSION)).mkdir(parents=True, exist_ok=True)
    for label in CALLS:
        if not (folder / f"{label}.nonprob").exists():
            record_model(folder, label)
    if not (path := folder / "expressions.json").exists():
        record_expressions(path)


if __name__ == "__main__":
    main()
