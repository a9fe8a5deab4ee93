"""python -m benchmarks.coverage [SECTION ...] [--runs N] [--only TEXT] [--write]"""

import argparse
import multiprocessing
import os
import pkgutil
from functools import partial
from pathlib import Path

from benchmarks import report
from benchmarks.coverage import harness


def main():
    modules = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    known = [name for name in modules if name not in ("__main__", "harness")]
    parser = argparse.ArgumentParser(description="Coverage of 95% intervals, by simulation.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--runs", type=int, help="instead of each scenario's own number")
    parser.add_argument("--only", default="", help="run the scenarios with this in their name")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    options = parser.parse_args()
    for name in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for section in options.sections or known:
            lines = [harness.HEADER]
            print(f"\n{section}\n\n{harness.HEADER}", flush=True)
            for position, scenario in enumerate(harness.scenarios(section)):
                if options.only in scenario.name:
                    runs = pool.map(
                        partial(harness.one_run, section, position),
                        range(options.runs or scenario.runs),
                        10,
                    )
                    rows = list(harness.table_rows(scenario, runs))
                    print("\n".join(rows), flush=True)
                    lines += rows
            if options.write:
                report.write(f"coverage:{section}", "\n".join(lines))


if __name__ == "__main__":
    main()
