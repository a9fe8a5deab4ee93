"""A fit with ``over=`` equals a separate fit of each group, however the groups are written."""

import datetime as dt
import warnings

import polars as pl
import pytest
from hypothesis import given, note
from hypothesis import strategies as st

import polars_nonprob as pn
from tests.catalogue import ARGUMENTS, CATALOGUE, VARIANCES, make_case
from tests.generated.drawing import Choices, examples
from tests.support import World, assert_same

DAYS = [dt.date(2024, 3, 1), dt.date(2024, 11, 1)]
#: The two groups' keys in the sample, in their order, and in the reference.
KEYS = {
    "integers": (pl.Series([2, 10], dtype=pl.Int8), pl.Series([2.0, 10.0])),
    "codes": (pl.Series(["04", "11"]), pl.Series([4, 11])),
    "enum": (pl.Series(["z", "a"], dtype=pl.Enum(["z", "m", "a"])), pl.Series(["z", "a"])),
    "null": (pl.Series(["a", None], dtype=pl.Categorical), pl.Series(["a", None])),
    "nan": (pl.Series([0.1, None], dtype=pl.Float32), pl.Series([0.1, float("nan")])),
    "dates": (pl.Series(DAYS), pl.Series(DAYS).cast(pl.Datetime)),
    "booleans": (pl.Series([False, True]), pl.Series(["No", "Yes"])),
}
DESIGNS = {
    "clusters": World.design,
    "rows": lambda rows: pn.Survey(rows, weights="d", strata="stratum"),
}
OWN_ROWS = {"weights", "replicate_weights", "propensities"}
#: Their rows are numbered, ordered or drawn across the groups, and have tests of their own.
APART = {"matches", "imputed", "predict", "pooled", "draws", "subsample"}


def keyed(frame, keys, name, salt):
    part = ((pl.col("z") * salt).sin() > 0).cast(pl.UInt32)
    parts = frame.select(part).to_series()
    return frame.with_columns(keys.gather(parts).alias(name)), parts


@pytest.mark.parametrize("name", CATALOGUE)
@examples(0.04)
@given(data=st.data())
def test_over_equals_separate_fits(name, data):
    choose, case, entry = Choices(data, name), make_case(name), CATALOGUE[name]
    (ours, theirs), key = KEYS[choose.one(KEYS)], choose.one(["wave", "^w.*$", "the wave"])
    salt, design = choose.count(300, 400), DESIGNS[choose.one(DESIGNS)]
    form, lazy = choose.one(["shared", "split", "dict"]), choose.one([False, True])
    variance = choose.one(sorted(entry.variances))
    results = choose.some(sorted(entry.results(variance) - APART))
    note(f"{ours.to_list()} as {key!r}, {form}, {lazy=}, {variance}, {results}")
    sample, in_sample = keyed(case.sample, ours, key, salt)
    rows, in_rows = keyed(case.rows, theirs, key, salt)
    apart = [
        design(case.rows if form == "shared" else case.rows.filter(in_rows == k)) for k in (0, 1)
    ]
    reference = {
        "shared": apart[0],
        "split": design(rows.lazy() if lazy else rows),
        "dict": dict(zip(theirs, apart, strict=True)),
    }[form]
    options = {"terms": case.terms, "variance": VARIANCES[variance]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pn.NonprobWarning)
        fit = entry(sample.lazy() if lazy else sample, reference, over=key, **options)
        fits = [entry(sample.filter(in_sample == k), apart[k], **options) for k in (0, 1)]
        for result in ["mean", *results]:
            found, *each = (getattr(f, result)(*ARGUMENTS.get(result, ())) for f in [fit, *fits])
            assert isinstance(found, pl.LazyFrame) == lazy
            found = found.lazy().collect()
            if result in OWN_ROWS:
                assert found[:, : sample.width].equals(sample)
                part = in_sample
            else:
                part = pl.Series([k for k in (0, 1) for _ in range(each[k].height)], dtype=pl.Int8)
                assert found.columns[0] == key
                assert found.to_series().alias("").equals(ours.gather(part), check_dtypes=True)
            for k, expected in enumerate(each):
                own = found.filter(part == k)
                assert_same(*(plain(frame, expected.columns) for frame in (own, expected)))
        listed = fit.warnings().lazy().collect()
        expected = {row for own in fits for row in own.warnings().rows()}
        assert set(listed.select("kind", "message").rows()) == expected


def plain(frame, names):
    return pl.DataFrame({str(k): frame.get_column(name) for k, name in enumerate(names)})
