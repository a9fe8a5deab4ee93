"""pandas frames and Arrow tables, wherever a frame is taken."""

import datetime as dt
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

import polars_nonprob as pn
from polars_nonprob.data.frames import as_frame
from tests.support import TERMS, assert_same

KINDS = {
    "pandas": lambda frame: frame.to_pandas(),
    "nullable": lambda frame: frame.to_pandas().convert_dtypes(),
    "backed by Arrow": lambda frame: frame.to_pandas(use_pyarrow_extension_array=True),
    "table": lambda frame: frame.to_arrow(),
    "batch": lambda frame: frame.rechunk().to_arrow().to_batches()[0],
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_place_that_takes_a_frame(world, kind):
    def results(given):
        sample, survey = given(world.sample), world.design(given(world.rows))
        fit = pn.ipw(frame=sample, target="y", selection=TERMS, reference=survey)
        parts = pn.Partitions(given(part) for part in world.sample.iter_slices(400))
        census = pn.Population(given(world.population))
        again = world.design(given(world.rows))
        chained = pn.calibrate(sample, "y", on="z", reference=again, base_weights=fit)
        return [
            fit.mean(by="area"),
            fit.weights(),
            fit.predict(given(world.rows)),
            fit.update(frame=given(world.sample.head(600)), reference=census).mean(),
            fit.update(start=given(fit.coefficients())).summary().select("iterations"),
            fit.update(frame=parts).mean().collect(),
            chained.mean(),
            pickle.loads(pickle.dumps(chained)).weights(),
        ]

    for found, expected in zip(results(KINDS[kind]), results(lambda frame: frame), strict=True):
        assert_same(found, expected)


@pytest.mark.parametrize("kind", ["pandas", "table"])
def test_a_chart_of_a_comparison(world, kind):
    compared = pn.compare({"IPW": pn.ipw(world.sample, "y", selection="x", reference=world.survey)})
    charts = [pn.plot_comparison(frame).to_dict() for frame in (compared, KINDS[kind](compared))]
    assert charts[0] == charts[1]


DAY = dt.datetime(2020, 1, 2, 3)
COLUMNS = {
    "text with NaN": (pd.Series(["a", np.nan, None], dtype=object), ["a", None, None], pl.String),
    "string": (pd.Series(["a", pd.NA], dtype="string[python]"), ["a", None], pl.String),
    "NaN": (pd.Series([1.5, np.nan], dtype="float32"), [1.5, None], pl.Float32),
    "Int64": (pd.Series([2**62 + 1, None], dtype="Int64"), [2**62 + 1, None], pl.Int64),
    "boolean": (pd.Series([True, None], dtype="boolean"), [True, None], pl.Boolean),
    "Booleans with NaN": (pd.Series([np.nan, True, np.False_]), [None, True, False], pl.Boolean),
    "numbers": (pd.Series([1, 2.5, None], dtype=object), [1.0, 2.5, None], pl.Float64),
    "mixed": (pd.Series([1, "refused", 2.0, None]), ["1", "refused", "2", None], pl.String),
    "Decimal": (pd.Series([Decimal("1.5"), None]), [Decimal("1.5"), None], pl.Decimal(38, 1)),
    "categorical": (
        pd.Series(pd.Categorical(["low", None, "high"], ["low", "mid", "high"])),
        ["low", None, "high"],
        pl.Enum(["low", "mid", "high"]),
    ),
    "no category": (pd.Series(pd.Categorical([None])), [None], pl.Enum([])),
    "codes": (
        pd.Series([10, 2, np.nan]).astype("category"),
        ["10", "2", None],
        pl.Enum(["2", "10"]),
    ),
    "classes": (pd.cut(pd.Series([3]), [0, 2, 4]), ["(2, 4]"], pl.Enum(["(0, 2]", "(2, 4]"])),
    "seconds": (pd.Series([DAY, None], dtype="datetime64[s]"), [DAY, None], pl.Datetime("ms")),
    "zone": (
        pd.Series([DAY], dtype="datetime64[us]").dt.tz_localize(dt.timezone(dt.timedelta(hours=1))),
        [DAY.replace(hour=2, tzinfo=dt.UTC)],
        pl.Datetime("us", "UTC"),
    ),
    "dates": (pd.Series([DAY.date(), pd.NaT]), [DAY.date(), None], pl.Date),
    "months": (pd.Series([pd.Period("2020-01"), None]), ["2020-01", None], pl.String),
    "sparse": (pd.Series([0, 3], dtype="Sparse[int64]"), [0, 3], pl.Int64),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_types_of_pandas(kind):
    given, values, dtype = COLUMNS[kind]
    expected = pl.DataFrame({"a": pl.Series(values, dtype=dtype)})
    assert_frame_equal(as_frame(given.to_frame("a"), "sample"), expected)


def test_names_and_indexes():
    frame = pd.DataFrame({0: [1, 2], "id": ["a", "b"], ("q", 1): [3, 4], "^.*$": [5, 6]})
    names = ["0", "id", "q_1", "^.*$"]
    assert as_frame(frame.iloc[::-1], "sample").rows() == [(2, "b", 4, 6), (1, "a", 3, 5)]
    assert as_frame(frame.set_index("id", drop=False), "sample").columns == names
    indexed = as_frame(frame.set_index(["id", 0], append=True), "sample")
    assert (indexed.columns, indexed.row(0)) == (["id", "0", *names[2:]], ("a", 1, 3, 5))


@pytest.mark.parametrize(
    "frame", [pd.DataFrame([[1, 2]], columns=[1, "1"]), pa.table([[1], [2]], names=["1", "1"])]
)
def test_repeated_names(frame):
    with pytest.raises(pn.InputError, match="reference has several columns named '1'"):
        pn.Population(frame)


def test_a_frame_changed_in_place_changes_no_fit(world):
    sample = world.sample.to_pandas().copy()
    fit = pn.ipw(sample, "y", selection="x", reference=world.survey)
    sample.loc[:, "y"] = 0.0
    assert_same(fit.update(seed=1).mean(), fit.update(frame=world.sample).mean())


@pytest.mark.parametrize("absent", [["pyarrow"], ["pandas", "pyarrow"]])
def test_without_the_packages(absent):
    script = f"""if True:
        import sys
        class Absent:
            def find_spec(self, name, *rest):
                if name in {absent}:
                    raise ModuleNotFoundError(name, name=name)
        import polars as pl
        sys.meta_path.insert(0, Absent())
        import polars_nonprob as pn
        assert not {{"pandas", "pyarrow"}} & set(sys.modules)
        frame = {{"g": ["a", "b", "b", "a"], "y": [1.0, 2.0, 4.0, 3.0]}}
        if "pandas" in {absent}:
            frame = pl.DataFrame(frame)
        else:
            import pandas as pd
            frame = pd.DataFrame(frame)
            frame = frame.assign(c=frame.g.astype("category"), y=frame.y.astype("Int64"))
        cells = pn.Population(pl.DataFrame({{"g": ["a", "b"], "n": [100, 300]}}), count="n")
        print(pn.poststratify(frame, "y", on="g", reference=cells).mean()["estimate"].item())
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(2.75)
