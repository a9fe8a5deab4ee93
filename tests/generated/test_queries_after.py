"""A query on a lazy result equals the same query on the collected result."""

import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, note, reject
from hypothesis import strategies as st

from tests.catalogue import CATALOGUE, VARIANCES, make_case
from tests.generated.drawing import Choices, apply, examples, noted, panics_as_failures
from tests.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")

TABLES = {"table", "test", "regress", "covariance"}
ENGINES = ["in-memory", "streaming"]


@cache
def fitted(name, variance):
    case = make_case(name)
    case = replace(case, sample=case.sample.lazy(), rows=case.rows.lazy())
    return case, case.fit(variance=VARIANCES[variance])


@cache
def result_of(name, result):
    """A lazy result, and its rows. All examples share both."""
    variance = "analytic" if result in CATALOGUE[name].results() | TABLES else "bootstrap"
    case, fit = fitted(name, variance)
    lazy = case.result(result, variance, fit)
    return lazy, lazy.collect()


def results(name):
    tables = TABLES if name in ("ipw", "calibrate", "weighted") else set()
    return sorted(CATALOGUE[name].results() | CATALOGUE[name].results("bootstrap") | tables)


def inherited(name):
    """The columns that a row result takes over from its source."""
    case = make_case(name)
    return {*case.sample.columns, *case.rows.columns}


def projection(choose, frame, old):
    names = frame.columns
    return choose.one(
        [
            f"q.select({choose.some(names)})",
            f"q.select({[name for name in names if name in old]})",
            f"q.select({[name for name in names if name not in old]})",
            f"q.select({names[::-1]})",
            f"q.drop({choose.some(names)})",
            f"q.drop({names})",
        ]
    )


def condition(choose, frame):
    values = frame[choose.one(frame.columns)]
    column, known = f"col({values.name!r})", values.drop_nulls().head(20).to_list()
    options = [f"{column}.is_null()", f"{column}.is_not_null()"]
    if known and values.dtype.is_float():
        # Off the value itself, so that its last bits decide nothing.
        options += [f"{column} {sign} float('{choose.one(known) + 1e-4}')" for sign in "<>"]
    elif known:
        options += [f"{column} {sign} {choose.one(known)!r}" for sign in ("==", "!=", ">=")]
        options += [f"{column} == {column}.first()", f"{column}.is_first_distinct()"]
    return choose.one(options)


def filtering(choose, frame, old):
    first, second = condition(choose, frame), condition(choose, frame)
    return choose.one(
        [
            f"q.filter({first})",
            f"q.filter({first}, {second})",
            f"q.filter(({first}) | ({second}))",
            f"q.remove({first})",
            f"q.drop_nulls({choose.one(frame.columns)!r})",
        ]
    )


def key(choose, frame):
    """An expression that has no float's rounding noise."""
    name = choose.one(frame.columns)
    return f"(col({name!r}) > 0.123)" if frame[name].dtype.is_float() else f"col({name!r})"


def grouping(choose, frame, old):
    by, value = f"key={key(choose, frame)}", f"col({choose.one(frame.columns)!r})"
    aggregate = choose.one(["pl.len()", f"{value}.max()", f"{value}.first()", f"{value}.count()"])
    return choose.one(
        [
            f"q.group_by({by}).agg(value={aggregate}).sort('key')",
            f"q.group_by({by}, maintain_order=True).agg(value={aggregate})",
            f"q.with_columns(window={aggregate}.over({key(choose, frame)}))",
            f"q.with_columns({by}).unique('key', keep='last', maintain_order=True)",
            f"q.select(value={aggregate})",
        ]
    )


def sorting(choose, frame, old):
    step = f"q.sort({key(choose, frame)}, descending={choose.one([False, True])}, "
    return step + "maintain_order=True)" + choose.one(["", ".head(3)", ".tail(2)"])


def joining(choose, frame, old):
    """On a key, with the result itself or with another frame, on either side."""
    keyed = f"q.with_columns(key={key(choose, frame)})"
    keys = apply(keyed, frame.lazy()).select("key").unique(maintain_order=True).head(2).collect()
    dtype = keys["key"].dtype
    other = choose.one(
        [
            f"pl.LazyFrame({{'key': {keys['key'].to_list()}}}, {{'key': pl.{dtype}}})",
            f"{keyed}.head(2)",
            f"{keyed}.group_by('key').len().sort('key')",
        ]
    )
    left, right = choose.one([(keyed, other), (other, keyed)])
    how = choose.one(["inner", "left", "full", "semi", "anti"])
    order = "left" if how in ("semi", "anti") else "left_right"
    return f"{left}.join({right}, on='key', how={how!r}, {suffix(frame)}, maintain_order={order!r})"


def suffix(frame):
    return f"suffix={'_' * max(map(len, frame.columns), default=1)!r}"


def reuse(choose, frame, old):
    one, two = (choose.one(frame.columns) for _ in range(2))
    return choose.one(
        [
            f"q.join(q.select(pl.len()), how='cross', {suffix(frame)}, maintain_order='left')",
            f"pl.LazyFrame({{'two': [1, 2]}}).join(q.select(a={one!r}), how='cross', "
            "maintain_order='left_right')",
            f"pl.concat([q.filter({condition(choose, frame)}), q.head(2)])",
            f"pl.concat([q.select({one!r}), q.select({two!r})], how='diagonal')",
            f"q.select(a={one!r}).with_row_index().join(q.select(b={two!r}).with_row_index(), "
            "on='index', maintain_order='left')",
        ]
    )


def slicing(choose, frame, old):
    n, offset = choose.one([0, 1, 3, 10_000]), choose.one([0, 1, 5, 10_000, -1, -4, -10_000])
    return choose.one(
        [f"q.head({n})", f"q.tail({n})", f"q.slice({offset}, {n})", f"q.slice({offset})"]
    )


def without_columns(choose, frame, old):
    """Steps that name no column."""
    return choose.one(
        [
            "q.select(pl.len())",
            "q.select(one=pl.lit(1))",
            "q.with_columns(one=pl.lit(1)).select('one')",
            "q.drop('row', strict=False).with_row_index('row', 7)",
            "q.drop('row', strict=False).with_row_index('row').select('row')",
            "q.filter(pl.int_range(pl.len()) % 2 == 0)",
            "q.filter(False)",
            "q.reverse()",
            "q.gather_every(2)",
            "q.cache()",
            "pl.concat([q, q])",
        ]
    )


ANY_FRAME = [slicing, without_columns]
STEPS = [projection, projection, filtering, grouping, sorting, joining, reuse, *ANY_FRAME]


def sunk(kind):
    def run(query, source, engine):
        with tempfile.TemporaryDirectory() as folder:
            getattr(query, f"sink_{kind}")(path := Path(folder, "rows"), engine=engine)
            return [getattr(pl, f"read_{kind}")(path.read_bytes())]

    return run


def batches(query, source, engine):
    parts = query.collect_batches(chunk_size=50, engine=engine)
    return [pl.concat([pl.DataFrame(schema=query.collect_schema()), *parts])]


ENDINGS = {
    "collect": lambda query, source, engine: [query.collect(engine=engine)],
    "collect twice": lambda query, source, engine: [query.collect(engine=engine) for _ in "12"],
    "collect_all": lambda query, source, engine: pl.collect_all(
        [query, source.select(pl.len()), query, source], engine=engine
    ),
}
ENDINGS_WITH_COLUMNS = {
    "sink_parquet": sunk("parquet"),
    "sink_ipc": sunk("ipc"),
    "collect_batches": batches,
}


def answer(run, *arguments):
    """The outcome on plain frames. Where Polars panics even on those, there is no example."""
    try:
        return run(*arguments)
    except pl.exceptions.PanicException:
        reject()


def assert_all_same(found, expected):
    for left, right in zip(found, expected, strict=True):
        assert left.shape == right.shape
        assert_same(left, right)


@pytest.mark.parametrize("name", CATALOGUE)
@examples(0.5)
@given(data=st.data())
def test_any_query(name, data):
    choose = Choices(data, name)
    lazy, rows = result_of(name, result := choose.one(results(name)))
    note(f"q = {result} of {name}")
    query, plain, frame = lazy, rows.lazy(), rows
    for _ in range(choose.count(1, 5)):
        step = noted(
            choose.one(STEPS if frame.width else ANY_FRAME)(choose, frame, inherited(name))
        )
        query, plain = apply(step, query), apply(step, plain)
        frame = answer(plain.collect)
    assert query.collect_schema() == frame.schema
    endings = ENDINGS | (ENDINGS_WITH_COLUMNS if frame.width else {})
    ending = choose.one(endings)
    for engine in ENGINES:
        note(f"{ending}, {engine}")
        expected = answer(endings[ending], plain, rows.lazy(), engine)
        with panics_as_failures():
            assert_all_same(endings[ending](query, lazy, engine), expected)


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_result_keeps_its_rows_without_its_own_columns(name):
    for turn, result in enumerate(results(name), list(CATALOGUE).index(name)):
        lazy, rows = result_of(name, result)
        step = "pl.concat([q.select(pl.len()), q.select(pl.first()).tail(9).select(pl.len())])"
        step = step if turn % 3 == 0 else f"q.select(pl.nth({1 - turn % 3}))"
        found = apply(step, lazy).collect(engine=ENGINES[turn % 2])
        assert_all_same([found], [apply(step, rows.lazy()).collect()])
