"""Models that earlier versions saved still load, and give the numbers that their fits gave."""

import json
import re
from pathlib import Path

import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.results.saved import archive, expressions, steps, values
from tests.results.saved.support import unpacked
from tests.support import assert_same

SAVED = Path(__file__).parent / "saved"
MODELS, EXPRESSIONS = (
    sorted(SAVED.glob(f"*/{name}")) for name in ("*.nonprob", "expressions.json")
)


def named(path):
    return f"{path.parent.name}-{path.stem}"


@pytest.mark.parametrize("path", MODELS, ids=named)
def test_a_saved_model_gives_its_fit_s_values(path):
    recorded = json.loads(path.with_suffix(".json").read_text())
    model, rows = pn.load(path), pl.DataFrame(recorded.pop("rows"))
    for name, columns in recorded.items():
        frame = rows.drop("y", "count", "binary") if name == "predict" else rows
        found = model.mean() if name == "mean" else getattr(model, name)(frame)
        assert_same(found.select(*columns), pl.DataFrame(columns), 1e-12)


@pytest.mark.parametrize("path", EXPRESSIONS, ids=named)
def test_saved_expressions_give_their_values(path):
    recorded = json.loads(path.read_text())
    rows = values.read_table(recorded["rows"]).with_columns(nested=pl.struct("k", "b"))
    for node, expected in recorded["cases"]:
        found = rows.select(expressions.built(node).alias("value"))
        assert_same(found, values.read_table(expected), 1e-12)


def test_each_operation_is_on_record_and_in_the_docs():
    """A new operation needs a new version of the format, with files of its own."""
    docs = (SAVED.parents[2] / "docs/saving.md").read_text()
    assert (SAVED / str(archive.VERSION)).is_dir()
    fits = (fit for path in MODELS for fit in unpacked(path)[0]["fits"])
    assert {step["op"] for fit in fits for step in fit["steps"]} == set(steps.OPERATIONS)
    used = {op for path in EXPRESSIONS for op in re.findall(r'"op":"(.+?)"', path.read_text())}
    assert used == set(expressions.OPERATIONS)
    assert [op for op in [*steps.OPERATIONS, *used] if f"`{op}`" not in docs] == []
