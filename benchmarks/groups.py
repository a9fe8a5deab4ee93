"""python -m benchmarks.groups [--groups N] [--cluster] [--write]

Times `mean()` with ``over=`` beside one fit of all the rows, and beside a loop of separate fits.
The targets are at most three times one fit for 1,000 groups of 1,000 rows, and at most ten times
the time of those for 10,000 groups.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks import report

ROWS, LOOPED = 1000, 100
LEVELS = {"sex": 2, "age": 3, "region": 4}


def people(rng, count, shift):
    columns = {
        name: pl.Series([f"{name}{k}" for k in range(levels)]).gather(
            (rng.random(count) ** (1 + shift) * levels).astype(int)
        )
        for name, levels in LEVELS.items()
    }
    return pl.DataFrame(columns | {"x": rng.standard_normal(count) + shift})


def sample_of(groups):
    rng, count = np.random.default_rng(0), groups * ROWS
    return people(rng, count, 0.2).with_columns(
        y=pl.col("x") + rng.standard_normal(count), group=rng.permutation(count) % groups
    )


def calls():
    shares = {name: {f"{name}{k}": 1 / n for k in range(n)} for name, n in LEVELS.items()}
    totals = pn.Totals.from_shares(shares, size=1e9)
    rows = people(np.random.default_rng(1), 2000, 0.0).with_columns(weight=5e5)
    survey = pn.Survey(rows, weights="weight")
    return {
        "raking to totals": partial(pn.calibrate, on=list(LEVELS), reference=totals),
        "`ipw`, a shared survey": partial(pn.ipw, selection=[*LEVELS, "x"], reference=survey),
    }


def once(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def timings(name, call, groups, engine):
    """A row of the table. The loop is timed on the first groups, and scaled up."""
    sample = sample_of(groups)
    whole = report.best(lambda: call(sample, "y").mean(), 2)
    few = sample.filter(pl.col("group") < LOOPED)
    call(few.filter(pl.col("group") < 8), "y", over="group", engine=engine).mean()
    loop = once(lambda: [call(rows, "y").mean() for rows in few.partition_by("group")])
    loop *= groups / min(groups, LOOPED)
    over = once(lambda: call(sample, "y", over="group", engine=engine, progress=False).mean())
    seconds = (f"{value:.2f}" for value in (whole, loop, over))
    return name, f"{groups:,}", *seconds, f"{over / whole:.0f}", f"{1000 * over / groups:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=1000, help="and ten times as many for raking")
    parser.add_argument("--cluster", action="store_true", help="use a local cluster of processes")
    parser.add_argument("--write", action="store_true", help="put the table in the docs")
    options, engine = parser.parse_args(), None
    warnings.simplefilter("ignore", pn.NonprobWarning)
    if options.cluster:
        from distributed import Client

        engine = Client(host="127.0.0.1", threads_per_worker=1, dashboard_address="127.0.0.1:0")
    jobs = [(name, call, options.groups) for name, call in calls().items()]
    rows = [timings(*job, engine) for job in [*jobs, (*jobs[0][:2], 10 * options.groups)]]
    header = (
        *("fit", f"groups of {ROWS:,} rows", "one fit of all rows, s", "a loop, s", "`over=`, s"),
        *("times one fit", "ms a group"),
    )
    report.publish("groups", header, rows)
    if engine is not None:
        engine.close()


if __name__ == "__main__":
    main()
