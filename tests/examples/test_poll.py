"""The example that ends in a client's workbook."""

import polars as pl
import pytest

from tests.results.report.reading import Page, records, sheets
from tests.test_project import run_example


def test_the_poll_example(tmp_path, monkeypatch):
    found = run_example("poll.py", tmp_path, monkeypatch=monkeypatch)
    book, rows = sheets(tmp_path / "poll.xlsx"), found["fit"].weights()
    assert [row["Sample, weighted"] for row in records(book["Balance"])] == pytest.approx(
        [0.51, 0.49, 0.28, 0.34, 0.38, 0.31, 0.25, 0.44]
    )
    young = rows.filter(pl.col("Age") == "18-34")
    share = young.filter("Social media")["weight"].sum() / young["weight"].sum()
    assert {row[0]: row for row in book["Tables"]}["Social media"][4] == pytest.approx(share)
    assert book["Warnings"][1] == ["There were no warnings."]
    assert ["Sources of news"] in Page(tmp_path / "poll.html").sections["Tables"]
