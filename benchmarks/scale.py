"""Time and memory at scale: python -m benchmarks.scale [--write]

It needs Linux, and about 20 GB of temporary disk.
"""

import os
import tempfile
import time

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks import peers
from benchmarks.report import best, publish
from benchmarks.workloads import workload


def robust(kind, rows):
    work = workload(kind, rows)
    return lambda: work.doubly_robust().mean().collect()


def weights(rows):
    work = workload("mixed", rows)

    def sink():
        with tempfile.TemporaryDirectory() as folder:
            pn.ipw(work.sample, selection=work.terms, reference=work.survey).write_weights(folder)

    return sink


def many_levels(rows):
    work = workload("mixed", rows)
    place = (pl.col("x0").hash() % 2000).alias("place")
    cells = work.sample.head(10**6).select(place, "x1", "sector")
    terms, reference = (
        "C(place) + x1 + sector",
        pn.Population(cells, count=pl.col("x1") * 0 + rows / 10**5),
    )
    options = {"selection": terms, "outcome": terms, "family": "binomial", "reference": reference}
    return lambda: (
        pn.doubly_robust(work.sample.with_columns(place), "y", **options).mean().collect()
    )


def once(work):
    """The time of `work` under a budget of 1 GB, once the kernels are loaded."""
    pn.Config(memory_budget="1GB")
    robust("mixed", 10**6)()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def one_machine():
    cases = {
        f"doubly robust, `mixed`, {m}M rows": (m, f"robust('mixed', {m}_000_000)")
        for m in (1, 10, 100)
    }
    cases["doubly robust, `register`, 100M rows"] = 100, "robust('register', 10**8)"
    cases["IPW on `mixed` and its 100M weights written"] = 100, "weights(10**8)"
    cases["doubly robust with a factor of 2,000 levels, 1M rows"] = 1, "many_levels(10**6)"
    for kind, rows in (("mixed", 10**7), ("mixed", 10**8), ("register", 10**8)):
        workload(kind, rows)
    for name, (millions, call) in cases.items():
        spent, peak = peers.fresh(f"from benchmarks.scale import *\nresult = once({call})")
        print(name, spent, peak, flush=True)
        yield name, peers.seconds(spent), f"{spent / millions:.3g} s", f"{peak:.2f} GB"


def on_workers():
    from distributed import Client

    from polars_nonprob.data import cluster

    work, passes, run = workload("mixed", 10**7), [], cluster.RemoteTable._run

    def counted(table, task, summed):
        import cloudpickle

        found = list(run(table, task, summed))
        passes.append((len(cloudpickle.dumps(task)), len(cloudpickle.dumps(found[0])), len(found)))
        return iter(found)

    os.environ["POLARS_MAX_THREADS"], times = "1", {}
    for count in (1, 2):
        with Client(n_workers=count, threads_per_worker=1, dashboard_address=None) as client:
            times[count] = best(lambda: work.doubly_robust(engine=client).mean().collect(), 3)
            if count == 2:
                cluster.RemoteTable._run = counted
                work.doubly_robust(engine=client).mean().collect()
                moved = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    sent, received, partitions = np.max(passes, axis=0)
    yield "one worker of one thread", peers.seconds(times[1])
    yield "two such workers", f"{peers.seconds(times[2])}, {times[1] / times[2]:.2f} times as fast"
    yield "passes after the reading, and partitions", f"{len(passes)} and {partitions}"
    yield "most bytes for a partition in a pass", f"{sent:,} out and {received:,} back"
    yield "all that left the two workers in a fit", f"{sum(moved.values()) / 5e6:,.1f} MB"


if __name__ == "__main__":
    publish("scale", ("work", "time", "for 1M rows", "peak memory"), list(one_machine()))
    publish("cluster", ("doubly robust, `mixed`, 10M rows", "measured"), list(on_workers()))
