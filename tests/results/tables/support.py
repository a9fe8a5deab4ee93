"""The poll of the tables' tests, and a table assembled from the fit's other results."""

import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

import polars_nonprob as pn

SHARES = {
    "sex": {"f": 0.51, "m": 0.49},
    "age": {"18-34": 0.28, "35-54": 0.34, "55+": 0.38},
    "region": {1: 0.22, 2: 0.26, 3: 0.31, 4: 0.21},
}
ON = "sex + age + C(region)"
NUMBERS = ["estimate", "se", "ci_lower", "ci_upper", "n", "effective_n"]


@cache
def poll():
    return pl.read_csv(Path(__file__).parents[2] / "poll.csv")


def raked(frame=None, target="score", size=40e6, **options):
    reference = pn.Totals.from_shares(SHARES, size=size)
    frame = poll() if frame is None else frame
    return pn.calibrate(frame, target, on=ON, reference=reference, **options)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pn.NonprobWarning)
        yield


def cells(table, question, banner="Total"):
    """One question under one banner, column by column as `proportion` has its rows."""
    own = table.filter(question=question, banner=banner)
    return own.sort(pl.int_range(pl.len()).over("answer"), maintain_order=True)


def assert_close(found, expected, tolerance=1e-7):
    found, expected = (own.select(NUMBERS).to_numpy().astype(float) for own in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * 1e-2)


def letters_of(table, question, answer, banner):
    """The pairs of columns of which the table says that the first is higher."""
    own = table.filter(question=question, answer=answer, banner=banner)
    names = dict(own.select("letter", "column").rows())
    return {
        (column, names[letter])
        for column, higher in own.select("column", "higher_than").rows()
        for letter in higher.split()
    }


def significant(contrasts, banner, rejected=None):
    """The same from the rows of `contrast` for one target."""
    if rejected is None:
        rejected = ((pl.col("ci_lower") > 0) | (pl.col("ci_upper") < 0)).fill_null(False)
    rows = contrasts.filter(rejected).select(banner, f"{banner}_baseline", "estimate").rows()
    return {(str(a), str(b)) if gap > 0 else (str(b), str(a)) for a, b, gap in rows}
