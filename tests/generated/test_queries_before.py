"""The fit of a query on files equals the fit of the collected frame, wherever it runs."""

import tempfile
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest
from distributed import Client
from hypothesis import given, note, reject
from hypothesis import strategies as st

import polars_nonprob as pn
from tests.catalogue import CATALOGUE, make_case
from tests.generated.drawing import Choices, apply, examples, noted, panics_as_failures
from tests.support import World, assert_same

pytestmark = pytest.mark.filterwarnings(
    "ignore::polars_nonprob.NonprobWarning", "ignore::ResourceWarning"
)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(host="127.0.0.1", n_workers=2, **options) as started:
        yield started


def lines(frame, write, filler):
    """Each row's text, with `filler` after some."""
    return "".join(write(part) + filler for part in frame.iter_slices(23))


def csv_with(filler):
    def write(frame, path):
        rows = lines(frame, lambda part: part.write_csv(include_header=False), filler)
        path.write_text(frame.clear().write_csv() + rows)

    return write


#: How a file is written, and how it is scanned. The column `remark` has quotes and newlines.
FORMATS = {
    "parquet": (lambda f, path: f.write_parquet(path, row_group_size=40), "pl.scan_parquet(q)"),
    "ipc": (lambda f, path: f.write_ipc(path), "pl.scan_ipc(q)"),
    "csv": (csv_with(""), "pl.scan_csv(q)"),
    "csv with comments": (csv_with("# a, comment\n"), "pl.scan_csv(q, comment_prefix='#')"),
    "csv with blank lines": (csv_with("\n"), "pl.scan_csv(q)"),
    "ndjson": (lambda f, path: f.write_ndjson(path), "pl.scan_ndjson(q)"),
    "ndjson with blank lines": (
        lambda f, path: path.write_text(lines(f, pl.DataFrame.write_ndjson, "\n\n")),
        "pl.scan_ndjson(q)",
    ),
}
SCAN_OPTIONS = ["", "", "", ", n_rows=230", ", row_index_name='line'"]

#: Steps whose rows and their order are fully determined, given those of `q`. `id` stays unique.
ORDERED = [
    "q.filter(col('id') % 7 != 0)",
    "q.filter(col('z') > col('z').quantile(0.05))",
    "q.filter(pl.int_range(pl.len()) % 9 != 4)",
    "q.filter(col('z').rank('ordinal').over('g') > 3)",
    "q.with_columns(col('z') * 1.5, area=col('area').str.to_uppercase())",
    "q.with_columns(col('g').cast(pl.Categorical)).with_columns(col('g').cast(pl.String))",
    "q.with_columns({value}=col('{value}') + col('{value}').mean().over('g') / 8)",
    "q.with_columns({value}=col('{value}') + col('flag').cum_sum() / 512)",
    "q.with_columns(col('area').shift(1).backward_fill())",
    "q.drop('row', strict=False).with_row_index('row').filter(col('row') % 11 != 0)",
    "q.sort('z', 'id', maintain_order=True).head(240)",
    "q.sort('id', descending=True, maintain_order=True).slice(9, 250)",
    "q.head(250)",
    "q.tail(245)",
    "q.reverse()",
    "pl.concat([q.with_columns(col('id') * 2), q.head(50).with_columns(col('id') * 2 + 1)])",
    "pl.concat([q.filter(col('flag') == 1), q.filter(col('flag') == 0)])",
    "pl.concat([q, q.with_columns(col('{value}') + 1)])"
    ".unique('id', keep='first', maintain_order=True)",
    "q.with_columns(twice=pl.int_ranges(1 + (col('id') % 6 == 0))).explode('twice')"
    ".with_columns(col('id') * 2 + col('twice')).drop('twice')",
    "q.join(areas, on='area', how='left', maintain_order='left').drop('code')",
    "pn.ipw(q, selection='z', reference=survey, variance=None)"
    ".weights('w', propensity='p').filter(col('w') < col('w').max())"
    ".with_columns({value}=col('{value}') + col('p').round(3)).drop('w', 'p')",
]
#: Steps that leave the order open.
UNORDERED = [
    "pl.concat([q, q.head(60)]).unique('id')",
    "pl.concat([q, q.head(20)]).unique('id', keep='none')",
    "q.group_by('id').agg(pl.all().max())",
    "q.top_k(235, by=['z', 'id', '{value}'])",
    "q.join(areas, on='area').drop('code')",
    "q.join(q.group_by('g').agg(most=col('z').max()), on='g')"
    ".filter(col('z') < col('most')).drop('most')",
    "q.join(q.select('id').head(12), on='id', how='anti')",
]
AREAS = ["east", "north", "south", "west"]
NAMES = {
    "pn": pn,
    "areas": pl.LazyFrame({"area": AREAS + [a.upper() for a in AREAS], "code": range(8)}),
}


def scanned(choose, frame, folder):
    """`frame` as a scan of one file or several, or as it is."""
    kind = choose.one([*FORMATS, "memory"])
    if kind == "memory":
        return frame.lazy()
    (write, scan), files = FORMATS[kind], choose.one([1, 1, 2, 3])
    note(f"q = {files} files of {kind}")
    folder.mkdir()
    parts = frame.iter_slices(-(-frame.height // files))
    for number, part in enumerate(parts):
        write(part, folder / f"{number}.{kind.split()[0]}")
    step = noted(scan.removesuffix(")") + choose.one(SCAN_OPTIONS) + ")")
    return apply(step, choose.one([sorted(folder.iterdir()), folder / "*"]))


def drawn_query(choose, frame, folder, value, survey):
    """A query that changes the column `value` at most, and whether its order is determined."""
    remark = pl.when(pl.col("id") % 3 == 0).then(pl.lit('a "b",\n1,2\n')).otherwise(pl.lit("c"))
    frame = frame.with_columns(id=pl.int_range(pl.len())).with_columns(remark=remark)
    query = scanned(choose, frame, folder)
    steps = [choose.one(ORDERED) for _ in range(choose.one([0, 1, 1, 2, 3]))]
    # A step that depends on the order cannot follow one that leaves it open.
    last = choose.one([None] * len(UNORDERED) + UNORDERED)
    steps += [last] if last else []
    if steps and query.select(pl.col("id").null_count()).collect().item():
        # A CSV file's blank lines are rows of nulls, which only a fit knows to pass over.
        steps.insert(0, "q.drop_nulls('id')")
    for step in steps:
        query = apply(noted(step.format(value=value)), query, survey=survey, **NAMES)
    return query, last is None


def outcomes(case, ordered, **options):
    """A fit's estimates, also by a column that it did not read, and its row results."""
    fit = case.fit(**options)
    found = {"mean": fit.mean(), "domains": fit.mean(by="area")}
    for result, side in {"weights": "sample", "imputed": "rows"}.items():
        if result in CATALOGUE[case.name].results():
            rows = getattr(fit, result)().lazy().collect()
            found[result] = rows if ordered[side] else rows.sort(rows.columns)
    return {result: frame.lazy().collect() for result, frame in found.items()}


@pytest.mark.parametrize("name", CATALOGUE)
@examples(0.04)
@given(data=st.data())
def test_any_query(name, client, data):
    choose, case = Choices(data, name), make_case(name)
    survey = World.design(case.rows)
    ordered, queries = {"sample": True, "rows": True}, {"sample": case.sample.lazy()}
    with tempfile.TemporaryDirectory() as folder, panics_as_failures():
        for side in choose.one([["sample"], ["rows"], ["sample", "rows"]]):
            note(f"The {side}:")
            value = "y" if side == "sample" else "d"
            queries[side], ordered[side] = drawn_query(
                choose, getattr(case, side), Path(folder, side), value, survey
            )
        collected = {side: query.collect() for side, query in queries.items()}
        try:
            expected = outcomes(replace(case, **collected), ordered)
        except pn.ConvergenceError:
            # These rows have no fit to compare with, so they do not count as an example.
            reject()
        places = {"in memory": (None, {}), "spilled": (choose.one([0, 20_000]), {})}
        if CATALOGUE[name].on_cluster:
            places["on a cluster"] = (choose.one([None, 0]), {"engine": client})
        for place, (budget, options) in places.items():
            with pn.Config(memory_budget=budget):
                note(f"{place}, memory_budget={budget}")
                found = outcomes(replace(case, **queries), ordered, **options)
            for result, frame in expected.items():
                note(result)
                assert_same(found[result], frame, 1e-7)


@pytest.mark.parametrize("name", [name for name in CATALOGUE if not CATALOGUE[name].on_cluster])
def test_the_other_estimators_refuse_a_cluster(name, client):
    with pytest.raises(pn.OptionError, match="engine"):
        make_case(name).fit(engine=client)
