"""The same estimate on a Dask cluster, whose workers read and keep the rows.

Run as ``python examples/cluster.py FOLDER [SCHEDULER]``. It first writes simulated input to the
folder, which all workers must reach. Without a scheduler's address, it starts two local workers.
"""

import sys
from pathlib import Path

import polars as pl
from distributed import Client

import polars_nonprob as pn


def main(folder, address=None):
    data = pn.datasets.simulate(population_size=500_000, sample_size=50_000, survey_size=5_000)
    data.sample.write_parquet(folder / "panel", partition_by="region", mkdir=True)
    files = pn.Partitions(
        pl.scan_parquet(path) for path in sorted(folder.glob("panel/*/*.parquet"))
    )
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(address) if address else Client(**local) as client:
        terms = "x1 + x2 + x3"
        fit = pn.doubly_robust(
            files, "y", selection=terms, outcome=terms, reference=data.survey, engine=client
        )
        print(f"truth {data.truth():.3f}")
        print(fit.mean().select("estimate", "ci_lower", "ci_upper", "naive").collect())
        print(f"{len(fit.write_weights(folder / 'weighted'))} files of weights")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), *sys.argv[2:])
