import datetime as dt
import sys

import polars as pl
import pyreadstat
import pytest

import polars_nonprob as pn

AGREE = {3: "Agree", 1: "Disagree", 2: "Neither", 9: "Refused"}


@pytest.fixture
def sav(tmp_path):
    def save(columns, labels=None, missing=None, **options):
        frame, path = pl.DataFrame(columns), tmp_path / "poll.sav"
        options |= {"variable_value_labels": labels, "missing_ranges": missing}
        pyreadstat.write_sav(frame, str(path), **options)
        return path

    return save


def test_labels_become_enums_and_missing_codes_nulls(sav):
    columns = {"q": [3.0, 9.0, 1.0], "age": [30.0, 998.0, -1.0], "city": ["a", "zz", ""]}
    missing = {"q": [9], "age": [{"lo": 990, "hi": 999}, -1], "city": ["zz"]}
    labels = {"q": AGREE, "age": {998: "Don't know"}, "city": {"a": "Köln", "zz": "None"}}
    found = pn.read(path := sav(columns, labels, missing))
    assert found.rows() == [("Agree", 30, "Köln"), (None, None, None), ("Disagree", None, None)]
    assert found.dtypes == [pl.Enum(["Disagree", "Neither", "Agree"]), pl.Int64, pl.Enum(["Köln"])]
    assert pn.read(path, labels=False).rows() == [(3, 30, "a"), (None,) * 3, (1, None, None)]
    assert pn.read(path, labels={"q": False}, columns=["city", "q"]).row(0) == ("Köln", 3)


def test_codes_that_the_file_does_not_declare(sav):
    path = sav({"q": [3.0, 9.0]}, {"q": AGREE})
    assert pn.read(path)["q"].to_list() == ["Agree", "Refused"]
    for codes in ([9], ["Refused"], {"q": "9"}):
        found = pn.read(path, null_values=codes)["q"]
        assert found.to_list() == ["Agree", None] and "Refused" not in found.dtype.categories


def test_no_value_is_lost_or_merged(sav):
    columns = {"region": [1.0, 2.0, 10.0, 3.0], "scale": [0.0, 4.0, 5.0, 10.0]}
    labels = {"region": {1: "Other", 2: "North", 10: "Other"}, "scale": {0: "Low", 10: "High"}}
    found = pn.read(path := sav(columns, labels))
    assert found["region"].dtype == pl.Enum(["Other (1)", "North", "3", "Other (10)"])
    assert found["region"].to_list() == ["Other (1)", "North", "Other (10)", "3"]
    assert found["scale"].to_list() == [0, 4, 5, 10]
    assert pn.read(path, labels={"scale": True})["scale"].to_list() == ["Low", "4", "5", "High"]


def test_a_labelled_code_among_numbers(sav):
    path = sav({"age": [30.0, 41.0, 90.0, 99.0]}, {"age": {99: "Refused"}})
    with pytest.warns(pn.NonprobWarning, match=r"99 = 'Refused'.*null_values=\{'age': \[99\]\}"):
        assert pn.read(path)["age"].max() == 99
    assert pn.read(path, null_values={"age": [99]})["age"].max() == 90
    assert pn.read(path, labels={"age": False})["age"].max() == 99


def test_a_time_of_over_a_day(sav):
    path = sav({"a": [3600.0], "b": [108_000.0]}, variable_format={"a": "TIME8", "b": "TIME8"})
    assert pn.read(path).row(0) == (dt.time(1), dt.timedelta(hours=30))


def test_stata_and_sas(tmp_path):
    frame = pl.DataFrame({"q": [3, None, 1], "x": [0.1, 2.5, None], "zip": ["007", "010", ""]})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_value_labels={"q": AGREE})
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"))
    rest = [(None, 2.5, "010")]
    assert pn.read(tmp_path / "a.dta").rows() == [
        ("Agree", 0.1, "007"),
        *rest,
        ("Disagree", None, None),
    ]
    assert pn.read(tmp_path / "a.xpt").rows() == [(3, 0.1, "007"), *rest, (1, None, None)]


def test_stata_floats_and_lettered_missing_values(tmp_path):
    import pandas as pd

    frame = pd.DataFrame({"x": [0.1, 2.0**24 + 2]}, dtype="float32")
    frame.to_stata(path := tmp_path / "a.dta", write_index=False)
    assert pn.read(path)["x"].to_list() == [0.1, 2**24 + 2]
    options = {"missing_user_values": {"q": ["a"]}}
    options["variable_value_labels"] = {"q": {1: "Yes", "a": "Refused"}}
    pyreadstat.write_dta(pd.DataFrame({"q": [1, "a"]}), str(path), **options)
    assert (found := pn.read(path)["q"]).to_list() == ["Yes", None]
    assert found.dtype == pl.Enum(["Yes"])


@pytest.mark.parametrize("cut", [8, 80, 801])
def test_a_file_that_was_cut_short(sav, cut):
    path = sav({"x": [float(k) for k in range(200)]})
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.raises(pn.InputError, match="Export it again"):
        pn.read(path)


def test_the_extra_is_named(sav, monkeypatch):
    path = sav({"x": [1.0]})
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(pn.MissingExtraError, match="'stats'"):
        pn.read(path)
