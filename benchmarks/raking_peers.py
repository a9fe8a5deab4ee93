"""python benchmarks/raking_peers.py PEER FOLDER: rake a workload once with another package.

It prints the seconds taken and the weighted mean. It imports nothing of this project, so that it
runs in an environment of the peer's own.
"""

import importlib
import json
import sys
import time
from pathlib import Path

TERMS = ["region", "industry", "size", "sector"]


def with_balance(folder):
    import pandas as pd
    from balance.weighting_methods.rake import rake

    sample = pd.read_parquet(folder / "sample")
    survey = pd.read_parquet(folder / "reference.parquet")
    ones = pd.Series(1.0, index=sample.index)
    found = rake(sample[TERMS], ones, survey[TERMS], survey["weight"], transformations=None)
    return (found["weight"] * sample["y"]).sum() / found["weight"].sum()


def with_svy(folder):
    import polars as pl
    import svy

    sample = pl.read_parquet(folder / "sample").with_columns(one=1.0)
    survey = pl.read_parquet(folder / "reference.parquet")
    totals = {name: dict(survey.group_by(name).agg(pl.sum("weight")).rows()) for name in TERMS}
    raked = svy.Sample(sample, svy.Design(wgt="one")).weighting.rake(controls=totals, tol=1e-8)
    return raked.data.select(pl.col("rk_wgt").dot("y") / pl.sum("rk_wgt")).item()


if __name__ == "__main__":
    peer, folder = sys.argv[1], Path(sys.argv[2])
    try:
        module = importlib.import_module(peer)
    except ImportError:
        print("null")
    else:
        start = time.perf_counter()
        mean = {"balance": with_balance, "svy": with_svy}[peer](folder)
        print(json.dumps([module.__version__, time.perf_counter() - start, float(mean)]))
