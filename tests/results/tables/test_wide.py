"""The wide view of a table."""

from xml.etree import ElementTree

import polars as pl
import pytest

import polars_nonprob as pn
from tests.results.tables.support import poll, quietly, raked

TEXT = """\
vote
                       education
                Total  degree  refused*  school
                       (A)     (B)       (C)
-----------------------------------------------
blue            36%    33%     28%       41%
green           35%    41% C   32%       28%
red             29%    26%     40%       31%
-----------------------------------------------
Base            840    449      45       346
Effective base  682    364      38 *     280

A letter names a column that is significantly lower.
* The effective base is under 50."""


def test_as_text():
    assert str(pn.wide(raked(poll().lazy()).table("vote", by="education"))) == TEXT


def test_as_a_frame_with_means_decimals_and_another_limit():
    table = raked().table(["vote", "spend"], by="sex").filter(pl.col("answer") != "blue")
    frame = pn.wide(table, small_base=320, decimals=1).frame
    assert frame.columns == ["question", "answer", "Total", "sex: f", "sex: m"]
    rows = {row[:2]: row[2:] for row in frame.rows()}
    assert rows["vote", "green"] == ("35.4%", "25.5%", "45.8% A")
    assert rows["vote", "Effective base"] == ("682", "369", "315 *")
    assert rows["spend", "mean"] == ("41.08", "38.34", "43.27 A")


def test_labels_are_no_markup_and_small_bases_are_marked():
    evil = "<script>&amp;\n</td>"
    frame = poll().with_columns(pl.col("vote", "education").replace({"red": evil, "refused": evil}))
    fit = raked(frame)
    view = pn.wide(fit.table(pl.col("vote").alias(evil), by=pl.col("education").alias(evil)))
    root = ElementTree.fromstring(view._repr_html_().replace("<br>", "<br/>"))
    texts = list(root.itertext())
    assert root.find(".//script") is None
    assert (texts.count(evil), texts.count(evil + "*")) == (3, 1)
    assert len(str(view).splitlines()) == len(TEXT.splitlines())


def test_leading_columns_are_groups():
    waves = [raked(poll().filter(wave=k)).table("vote", by="sex") for k in (1, 2)]
    stacked = pl.concat(
        own.select(pl.lit(k).alias("wave"), pl.all()) for k, own in enumerate(waves)
    )
    text = str(pn.wide(stacked))
    for k, own in enumerate(waves):
        assert str(pn.wide(own)).split("\n\n")[0].replace("vote", f"vote (wave={k})") in text
    with pytest.raises(pn.InputError, match="twice"):
        pn.wide(pl.concat(waves))
    with pytest.raises(pn.InputError, match="lacks 'n'"):
        pn.wide(stacked.drop("n"))


def test_rare_shares_empty_columns_and_an_answer_called_mean():
    row = pl.int_range(pl.len())
    kind = pl.when(row == 1).then(pl.lit("mean")).otherwise(pl.lit("kind")).alias("manner")
    with quietly():
        table = raked().table(kind, by="sex", base=pl.col("sex") == "m")
    rows = {row[1]: row[2:] for row in pn.wide(table).frame.rows()}
    assert rows["mean"] == ("<1%", "-", "<1%")
    assert rows["kind"] == (">99%", "-", ">99%")
    assert str(pn.wide(table.clear())) == "(an empty table)"
