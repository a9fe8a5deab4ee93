import polars as pl
import polars.selectors as cs
import pytest

from polars_nonprob.data.variables import Resolver

SCHEMA = pl.Schema({"q1": pl.Int64, "x": pl.Float64, "q2": pl.Int64, "z": pl.Float64})


@pytest.mark.parametrize(
    ("expr", "roots"),
    [
        (pl.sum_horizontal(cs.starts_with("q")), {"q1", "q2"}),
        (3 * cs.by_name("z").as_expr() + pl.col("x"), {"z", "x"}),
        (cs.starts_with("q") / pl.sum_horizontal(cs.starts_with("q")), {"q1", "q2"}),
    ],
)
def test_roots_include_what_a_selector_reads(expr, roots):
    for variable in Resolver(SCHEMA, "sample").many([expr], "terms"):
        assert set(variable.roots) == roots


def test_a_column_that_is_passed_over_is_no_root():
    (variable,) = Resolver(SCHEMA, "sample").many([cs.float() * 2], "terms", skip=["z"])
    assert variable.roots == ("x",)
