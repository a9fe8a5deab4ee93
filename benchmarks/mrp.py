"""python -m benchmarks.mrp [--write] [--only TEXT]: MRP beside R's lme4, and at scale.

Both sides start from ready-made cells in memory, fit the model, and post-stratify it by area. Ours
also finds each area's interval. Every size runs in a process of its own, for its peak memory.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks import report
from tests.support import run_r

MODEL = "sex + lean + (1 | age) + (1 | area)"
AGES, ROWS_AN_AREA = 4, 20

LME4 = f"""
library(lme4)
seconds <- system.time({{
  model <- glmer(cbind(yes, n - yes) ~ {MODEL}, cells, binomial)
  share <- predict(model, frame, type = "response")
  areas <- rowsum(share * frame$count, frame$area) / rowsum(frame$count, frame$area)
}})[["elapsed"]]
c(seconds, areas)
"""


def world(areas):
    """The poll's cells, and a frame with a count for each area, sex and age."""
    rng = np.random.default_rng(0)
    area, sex, age = (index.ravel() for index in np.indices((areas, 2, AGES)))
    lean = rng.normal(size=areas)[area]
    eta = (
        0.3 * sex + 0.4 * lean + np.linspace(-0.5, 0.5, AGES)[age] + rng.normal(0, 0.4, areas)[area]
    )
    frame = pl.DataFrame({"area": area, "sex": sex, "age": age, "lean": lean})
    n = rng.poisson(ROWS_AN_AREA / (2 * AGES), area.size)
    cells = frame.with_columns(n=n, yes=rng.binomial(n, 1 / (1 + np.exp(-eta)))).filter(n > 0)
    return cells, frame.with_columns(count=rng.integers(200, 2000, area.size))


def by_area(cells, frame):
    reference = pn.Population(frame, count="count")
    with warnings.catch_warnings(action="ignore", category=pn.NonprobWarning):
        fit = pn.mrp(
            cells, "yes", outcome=MODEL, family="binomial", trials="n", reference=reference
        )
        return fit.mean(by="area").lazy().collect()


def beside_lme4(areas):
    cells, frame = world(areas)
    seconds = report.best(lambda: by_area(cells, frame), 3)
    peer, *shares = run_r(LME4, cells=cells, frame=frame)
    gap = np.abs(by_area(cells, frame)["estimate"].to_numpy() - shares).max()
    return [
        f"{areas:,}",
        f"{seconds:.2f} s",
        f"{peer:.1f} s",
        f"{peer / seconds:.0f}×",
        f"{gap:.0e}",
    ]


def measured(areas, path=None):
    """The seconds and the peak gigabytes of one size, after a small fit has loaded the code."""
    by_area(*world(50))
    cells, frame = world(areas)
    start = time.perf_counter()
    found = by_area(cells, pl.scan_parquet(path) if path else frame)
    seconds = time.perf_counter() - start
    assert found["ci_lower"].count() == areas
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def write_frame(areas, copies, path):
    """A frame whose cells all differ, in the value of `lean`."""
    steps = pl.LazyFrame({"step": np.linspace(-0.1, 0.1, copies)})
    cells = world(areas)[1].lazy().join(steps, how="cross")
    cells.with_columns(pl.col("lean") + pl.col("step")).drop("step").sink_parquet(path)


def alone(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def at_scale():
    with tempfile.TemporaryDirectory() as folder:
        alone(write_frame, 5_000, 500, path := Path(folder, "frame.parquet"))
        for areas, copies in ((5_000, 1), (50_000, 1), (5_000, 500)):
            seconds, memory = alone(measured, areas, path if copies > 1 else None)
            sizes = areas, areas * ROWS_AN_AREA, areas * 2 * AGES * copies
            yield [*(f"{size:,}" for size in sizes), f"{seconds:.1f} s", f"{memory:.2f} GB"]


def main():
    only = sys.argv[sys.argv.index("--only") + 1] if "--only" in sys.argv else ""
    if only in "scale":
        header = ["areas", "respondents", "cells of the frame", "time", "peak memory"]
        report.publish("scale:mrp", header, list(at_scale()))
    if only in "lme4":
        header = ["areas", "`mrp`", "lme4", "ratio", "largest gap in an area"]
        report.publish("speed:mrp", header, [beside_lme4(areas) for areas in (50, 650, 3_000)])


if __name__ == "__main__":
    main()
