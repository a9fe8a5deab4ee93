"""Whatever the labels, the scale and the options, a report read back is the fit's table."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polars_nonprob as pn
from tests.generated.drawing import examples
from tests.results.report.reading import Page, records, sheets

PIECES = ["=", "<r>", "</r>", "&", '"', "'", " ", "*", "[", "]", ":", "年", "😀", "0", "mean", "é"]
LABELS = st.lists(st.sampled_from(PIECES), min_size=1, max_size=4).map("".join)
LEVELS = st.lists(LABELS.filter(str.strip), min_size=2, max_size=4, unique=True)
NUMBERS = {"Estimate": "estimate", "Standard error": "se", "Unweighted base": "n"}


@pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")
@examples(0.24)
@given(
    answers=LEVELS,
    columns=LEVELS,
    scale=st.sampled_from([1.0, 1e-9, -1e9]),
    adjust=st.sampled_from([None, "holm", "fdr"]),
    lazy=st.booleans(),
    seed=st.integers(0, 99),
)
def test_a_report_has_the_cells_of_its_table(answers, columns, scale, adjust, lazy, seed):
    rng, size = np.random.default_rng(seed), 120
    banner = rng.integers(len(columns), size=size)
    rows = pl.DataFrame(
        {
            "q": pl.Series(answers, dtype=pl.Enum(answers)).gather(
                (banner + rng.poisson(0.4, size)) % len(answers)
            ),
            "y": pl.Series(scale * (banner + rng.normal(size=size))).scatter([0, 5, 6], None),
            "b": pl.Series(columns, dtype=pl.Enum(columns)).gather(banner),
            "w": 50 * rng.lognormal(0, 0.6, size),
        }
    )
    fit = pn.weighted(rows.lazy() if lazy else rows, weights="w")
    asked = {"questions": ["q", "y"], "by": "b", "adjust": adjust}
    table = fit.table(**asked).lazy().collect()
    with tempfile.TemporaryDirectory() as folder:
        book = sheets(fit.write_report(Path(folder) / "a.xlsx", **asked))
        page = Page(fit.write_report(Path(folder) / "a.html", **asked))
    listed = records(book["Table data"])
    assert [row["Column"] for row in listed] == table["column"].to_list()
    for label, name in NUMBERS.items():
        assert [row[label] for row in listed] == pytest.approx(table[name].to_list(), 1e-14, 0)
    crossed = {row[0]: row[1:] for row in book["Tables"]}
    shown = {row[0]: row[1:] for row in page.sections["Tables"]}
    for (question, answer), own in table.group_by("question", "answer"):
        label, estimates = "Mean" if question == "y" else answer, own["estimate"].to_list()
        assert crossed[label] == pytest.approx(estimates, 1e-14, 0)
        texts, _, letters = zip(*(text.partition(" ") for text in shown[label]), strict=True)
        read = [float(text.replace(",", "").replace("%", "e-2")) for text in texts]
        slack = 0.00051 if question == "q" else 0.0051 * max(map(abs, estimates))
        assert read == pytest.approx(estimates, abs=slack)
        assert list(letters) == own["higher_than"].to_list()
