"""python -m benchmarks.raking [--peers PYTHON] [--write]

Rakes `register` to its survey, beside Polars' own scan and group_by, balance and svy. The target is
at most twice the time of Polars at 10M rows.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import polars as pl

import polars_nonprob as pn
from benchmarks import report
from benchmarks.workloads import workload


def peer(python, name, folder):
    """The peer's version, seconds and mean, or None if it cannot be imported or fails."""
    script = Path(__file__).with_name("raking_peers.py")
    done = subprocess.run([python, script, name, folder], capture_output=True, text=True)
    if done.returncode:
        print(f"{name} failed with status {done.returncode}:\n{done.stderr[-2000:]}")
        return None
    if (found := json.loads(done.stdout.splitlines()[-1])) is None:
        print(f"{name}: skipped, because {python} cannot import it")
    return found


def timings(rows, python):
    """Table rows for one size. The peers run in `python`."""
    load = workload("register", rows)

    def grouped():
        return load.sample.group_by(*load.terms, "y").agg(pl.len()).collect()

    def raked():
        return pn.calibrate(load.sample, "y", on=load.terms, reference=load.survey).mean().collect()

    floor = report.best(grouped)
    timed = [
        ("Polars' scan and `group_by`", floor, None),
        ("`calibrate(...).mean()`, with its SE", report.best(raked), raked()["estimate"][0]),
    ]
    for name in ("balance", "svy"):
        if found := peer(python, name, load.folder):
            timed.append((f"{name} {found[0]}, one run, no SE", *found[1:]))
    for work, seconds, mean in timed:
        estimate = "" if mean is None else f"{mean:.6f}"
        yield f"{rows:,}", work, f"{seconds:.3f}", f"{seconds / floor:.1f}", estimate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", default=sys.executable, help="a Python with balance and svy")
    parser.add_argument("--write", action="store_true", help="put the table in the docs")
    rows = list(timings(10**7, parser.parse_args().peers))
    header = ("rows of `register`", "work", "seconds", "times Polars", "estimate")
    report.publish("raking", header, rows)


if __name__ == "__main__":
    main()
