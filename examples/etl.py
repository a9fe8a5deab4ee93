"""An ETL step: from partitioned Parquet to row weights and a table by domain.

Run as ``python examples/etl.py FOLDER``. It first writes simulated input there.
"""

import sys
from pathlib import Path

import polars as pl

import polars_nonprob as pn

folder = Path(sys.argv[1])
data = pn.datasets.simulate(population_size=500_000, sample_size=50_000, survey_size=5_000)
data.sample.write_parquet(folder / "panel", partition_by="region", mkdir=True)
data.survey.frame.write_parquet(folder / "survey.parquet")

# The filter defines the population, so it applies to both sources.
in_scope = pl.col("x3") > -2
panel = pl.scan_parquet(folder / "panel").filter(in_scope)
survey = pn.Survey(pl.scan_parquet(folder / "survey.parquet").filter(in_scope), weights="weight")

terms = [pn.spline("x1", df=4), "x2", "x3", "region"]
fit = panel.nonprob.doubly_robust(
    ["y", "employed"], selection=terms, outcome=terms, reference=survey
)

# No row has been read so far. The three outputs share one fit.
with pn.Config(memory_budget="500MB"):
    fit.weights().sink_parquet(folder / "weighted.parquet")
    fit.mean(by="region").sink_csv(folder / "by_region.csv")
    fit.summary().sink_csv(folder / "summary.csv")

print(pl.read_csv(folder / "by_region.csv").select("region", "target", "estimate", "se", "naive"))
