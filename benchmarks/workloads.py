"""The benchmark workloads, written once as Parquet files.

Each has a sample with the outcome ``y``, from a population ten times its size, and a survey of
10,000 rows with the design weight ``weight`` and the stratum ``size``. Past 10M rows, the sample
is several copies of the file of 10M.

========  ==========================================================================
register  four factors (32 model columns) and a binary outcome
mixed     the same factors, four continuous covariates and a binary outcome
wide      100 continuous covariates, of which six matter, and a continuous outcome
========  ==========================================================================
"""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

import polars_nonprob as pn

LEVELS = {"region": 16, "industry": 14, "size": 3, "sector": 2}
CONTINUOUS = {"register": 0, "mixed": 4, "wide": 100}
DRAW = 500_000
FILE_ROWS = 10_000_000


@dataclass(frozen=True)
class Workload:
    kind: str
    rows: int
    folder: Path

    @property
    def terms(self):
        factors = [] if self.kind == "wide" else list(LEVELS)
        return factors + [f"x{j}" for j in range(CONTINUOUS[self.kind])]

    @property
    def files(self):
        return sorted((self.folder / "sample").glob("*.parquet"))

    @property
    def sample(self):
        return pl.scan_parquet(self.files)

    @property
    def survey(self):
        frame = pl.scan_parquet(self.folder / "reference.parquet")
        return pn.Survey(frame, weights="weight", strata="size")

    def doubly_robust(self, **options):
        family = "gaussian" if self.kind == "wide" else "binomial"
        models = {"selection": self.terms, "outcome": self.terms, "family": family}
        return pn.doubly_robust(self.sample, "y", reference=self.survey, **models | options)


def draw(kind, rows, rng):
    """Population units and their chance of joining the sample, about 0.1 on average."""
    effects = np.random.default_rng(1)
    columns, selection, outcome = {}, np.full(rows, -2.35), np.full(rows, 0.3)
    for name, count in LEVELS.items():
        code = rng.integers(count, size=rows)
        columns[name] = pl.Series([f"{name[0]}{i:02}" for i in range(count)]).gather(code)
        if kind != "wide":
            pull = 0.3 * np.linspace(-1, 1, count)
            selection += pull[code]
            outcome += (pull + effects.normal(0, 0.3, count))[code]
    for j in range(CONTINUOUS[kind]):
        columns[f"x{j}"] = x = rng.standard_normal(rows)
        selection += 0.25 * x * (j < 4)
        outcome += 0.5 * x * (2 <= j < 6)
    noise = rng.standard_normal(rows) if kind == "wide" else rng.logistic(size=rows)
    columns["y"] = outcome + noise if kind == "wide" else outcome + noise > 0
    return pl.DataFrame(columns), 1 / (1 + np.exp(-selection))


def workload(kind, rows):
    """The workload's files, under $NONPROB_WORKLOADS or else the system's temporary folder."""
    root = os.environ.get("NONPROB_WORKLOADS") or Path(tempfile.gettempdir(), "nonprob-workloads")
    folder = Path(root, f"{kind}-{rows}")
    if not (folder / "reference.parquet").exists():
        (folder / "sample").mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(2)
        if rows > FILE_ROWS:
            (first,) = workload(kind, FILE_ROWS).files
            for copy in range(rows // FILE_ROWS):
                os.link(first, folder / "sample" / f"part-{copy:04}.parquet")
        else:
            parts = []
            while sum(part.height for part in parts) < rows:
                units, chance = draw(kind, min(DRAW, 10 * rows), rng)
                parts.append(units.filter(rng.random(len(chance)) < chance))
            pl.concat(parts).head(rows).write_parquet(folder / "sample" / "part-0000.parquet")
        reference = draw(kind, 10_000, rng)[0].drop("y").with_columns(weight=rows / 1_000)
        reference.write_parquet(folder / "reference.parquet")
    return Workload(kind, rows, folder)
