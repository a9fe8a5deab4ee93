"""An expression is saved in a form of our own that gives its values, or is refused."""

import json

import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_series_equal

import polars_nonprob as pn
from polars_nonprob.data.variables import Resolver
from polars_nonprob.results.saved import values
from polars_nonprob.results.saved.expressions import built
from polars_nonprob.results.saved.translation import translated
from tests.results.saved.expressions import EXPRESSIONS, ROWS, a, k
from tests.results.saved.support import assert_exact, reloaded

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")
x, z = pl.col("x"), pl.col("z")


def assert_kept(expr):
    """It is translated without a row, so that only its form can make the values right."""
    for variable in Resolver(ROWS.schema, "sample").many(expr, "terms"):
        node = json.loads(json.dumps(translated(variable, ROWS.schema, ROWS.clear())))
        saved, own = (ROWS.select(e.alias("v")).to_series() for e in (built(node), variable.expr))
        assert_series_equal(saved, own, check_exact=True)


@pytest.mark.parametrize("expr", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_expressions_keep_their_values(expr):
    assert_kept(expr)


def test_selectors_are_saved_as_their_columns():
    assert_kept((cs.float() - k).abs().name.suffix("_gap"))
    assert_kept(pl.col("a", "k").fill_null(0))


@pytest.mark.filterwarnings("ignore:`cut` is deprecated")
def test_cut():
    for column in (a, k, pl.col("narrow")):
        assert_kept(column.cut([2.5, 0.1, 1]))
        assert_kept(column.cut([0, 18], labels=["x", "y", "z"], left_closed=True))


def test_tables_keep_their_types():
    frame = ROWS.drop("nested").with_columns(
        zoned=pl.col("t").dt.replace_time_zone("Europe/Paris"),
        time=pl.col("t").dt.time(),
        span=pl.col("t") - pl.col("t").min(),
        money=k.cast(pl.Decimal(9, 2)),
        order=pl.col("iso").cast(pl.Enum(["2024-02-29", "2020-01-31", "2021-12-05", "unused"])),
        far=a / 0,
        none=None,
    )
    text = json.dumps(values.written_table(frame), allow_nan=False)
    assert_exact(values.read_table(json.loads(text)), frame)


def deep():
    expr = z.abs()
    for _ in range(160):
        expr = expr + 0.001
    return expr


@pytest.mark.parametrize(
    ("expr", "reason"),
    [
        (z.abs() / z.abs().mean(), "depends on other rows"),
        (z.rank().over("g"), "depends on other rows"),
        (
            z.map_batches(lambda s: s.abs(), pl.Float64, is_elementwise=True),
            "a step that a saved model lacks",
        ),
        (z.hash() % 7 + 1, "a step that a saved model lacks"),
        (pl.col("id").replace_strict({i: 1 + i % 3 for i in range(999)}), "for one respondent"),
        (1 + pl.col("id").is_in(list(range(0, 60, 5))), "for one respondent"),
        (1 + pl.any_horizontal(pl.col("id") == i for i in range(12)), "for one respondent"),
        (1 + pl.col("id").cast(str).str.contains("|".join(map(str, range(12)))), "respondent"),
        (pl.col("home").replace_strict({i: 1 + i % 3 for i in range(999)}), "or cluster"),
        (deep(), "levels of nesting"),
    ],
    ids=range(10),
)
def test_what_is_refused_works_as_a_column(world, expr, reason, tmp_path):
    sample, expr = world.sample.with_row_index("id"), expr.alias("start")
    sample = sample.with_columns(home=pl.col("id") // 7)
    fit = pn.calibrate(sample, on="g", reference=world.totals, base_weights=expr, clusters="home")
    with pytest.raises(pn.OptionError, match=f"'start', which has .*{reason}.*with_columns"):
        fit.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
    sample = sample.with_columns(expr)
    model = reloaded(fit.update(frame=sample, base_weights="start"), tmp_path)
    assert model.weights(sample)["weight"].equals(fit.weights()["weight"])


def test_a_long_recoding_is_no_list_of_respondents(world, tmp_path):
    band = (x * 20).cast(int).replace_strict({i: i // 40 for i in range(-200, 200)})
    fit = pn.ipw(world.sample, selection=pn.number(band), reference=world.survey)
    assert_exact(reloaded(fit, tmp_path).weights(world.sample), fit.weights())


def test_a_target_need_not_be_kept(world, tmp_path):
    high = pl.col("y") > pl.col("y").median()
    fit = pn.ipw(world.sample, high, selection="x", reference=world.survey, nulls="drop")
    assert_exact(reloaded(fit, tmp_path).weights(world.sample), fit.weights())
