"""A job gives what the same calls give in Python."""

import datetime as dt
import inspect
import re
import tomllib
from pathlib import Path

import openpyxl
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import polars_nonprob as pn
from polars_nonprob.command import fitting, objects, outputs
from polars_nonprob.command.conditions import condition, with_derived
from polars_nonprob.command.sources import Sources

ROOT = Path(__file__).parent.parent.parent
POLL = pl.read_csv(ROOT / "tests/poll.csv")
TERMS = "sex + age + C(region)"
SHARES = {
    "sex": {"f": 51, "m": 49},
    "age": {"18-34": 28, "35-54": 34, "55+": 38},
    "region": {1: 22, 2: 26, 3: 31, 4: 21},
}
#: R's survey package gives this for the poll, raked to these shares.
RAKED = 5.09591093


def raked(frame=POLL, **options):
    return pn.calibrate(
        frame, "score", on=TERMS, reference=pn.Totals.from_shares(SHARES), **options
    )


def value(text):
    return tomllib.loads(f"value = {text}")["value"]


def test_from_files_to_every_output(run, folder):
    output = """
        folder = "out/today"
        weights = [{ path = "weights.parquet", name = "w", scale = "mean" }, "parts"]
        estimates = [{ path = "overall.csv", details = true }, { path = "by.json", by = "sex" }]
        proportion = { path = "vote.xlsx", column = "vote" }
        report = "report.html"
        model = "model.nonprob"
        warnings = "warnings.tsv"
        questions = ["vote", { net = "vote", nets = { Left = ["red", "green"] }, name = "Side" }]
        base = { education = { not = "refused" } }
        tables = { path = "tables.arrow", by = ["sex", "age"], adjust = "holm" }
    """
    assert run(output=output).out.count("Wrote") == 9
    out, fit = folder / "out/today", raked()
    assert pl.read_csv(out / "overall.csv")["estimate"].item() == pytest.approx(RAKED)
    assert_frame_equal(pl.read_json(out / "by.json"), fit.mean(by="sex"), check_dtypes=False)
    assert_frame_equal(pl.read_parquet(out / "weights.parquet"), fit.weights("w", scale="mean"))
    assert_frame_equal(pn.read(out / "parts"), fit.weights())
    assert_frame_equal(pn.read(out / "vote.xlsx"), fit.proportion("vote"), check_dtypes=False)
    assert_frame_equal(pn.load(out / "model.nonprob").weights(POLL), fit.weights())
    questions = ["vote", pn.net("vote", {"Left": ["red", "green"]}, name="Side")]
    base = pl.col("education") != "refused"
    expected = fit.table(questions, by=["sex", "age"], base=base, adjust="holm")
    assert_frame_equal(pl.read_ipc(out / "tables.arrow"), expected)
    assert "Left" in (out / "report.html").read_text()
    assert not list(folder.rglob(".writing*"))


INLINE = """sex = { f = 51, m = 49 }
age = { "18-34" = 28, "35-54" = 34, "55+" = 38 }
region = { 1 = 22, 2 = 26, 3 = 31, 4 = 21 }"""


@pytest.mark.parametrize(
    "reference",
    [
        'file = "census.csv"\ntype = "shares"\nsize = 4e7',
        'shares = "census.csv"',
        'path = "census.csv"\nkind = "percentages"\nmargins = true',
        f"[reference.shares]\n{INLINE}",
        f'[reference]\ntype = "shares"\n[reference.totals]\n{INLINE}',
        '[[reference]]\npath = "census.csv"',
    ],
)
def test_ways_to_give_shares(run, folder, reference):
    assert not run(reference=reference).err
    assert pl.read_csv(folder / "estimates.csv")["estimate"].item() == pytest.approx(RAKED)


@pytest.mark.parametrize(
    ("keys", "name", "left"),
    [
        ('{ method = "ipw" }', "ipw", {}),
        ('{ estimator = "ipw", method = "two_arm" }', "ipw", {"method": "two_arm"}),
        ('{ method = "two_arm" }', "two_arm", {}),
        ('{ method = "raking" }', "calibrate", {}),
        ('{ method = "linear", on = "x" }', "calibrate", {"method": "linear", "on": "x"}),
        (
            '{ method = "nonignorable", estimator = "hajek" }',
            "nonignorable",
            {"estimator": "hajek"},
        ),
        ('{ selection = "x", targets = ["y"] }', "ipw", {"selection": "x", "target": ["y"]}),
    ],
)
def test_which_estimator_is_meant(keys, name, left):
    assert fitting.estimator_of(value(keys)) == (getattr(pn, name), left)


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("trim", "{ upper = 5, relative = true }", pn.Trim(5, relative=True)),
        ("trim", "{ quantiles = [0.01, 0.99] }", pn.Trim(quantiles=(0.01, 0.99))),
        ("trim", "[1, 9]", (1, 9)),
        ("variance", '"bootstrap"', pn.Bootstrap()),
        ("variance", '{ type = "Bootstrap", n = 20 }', pn.Bootstrap(20)),
        ("variance", "{ mini_bootstrap = 20 }", pn.MiniBootstrap(20)),
        ("variance", "{ sandwich = { small_sample = false } }", pn.Sandwich(small_sample=False)),
        ("variance", '"none"', None),
        ("penalty", '{ kind = "lasso", folds = 3 }', pn.Penalty("lasso", folds=3)),
        ("penalty", '{ type = "lasso" }', pn.Penalty("lasso")),
        ("penalty", "{ outcome = { folds = 3 } }", {"outcome": pn.Penalty(folds=3)}),
        ("model", '{ type = "pmm", model = "loess" }', pn.PMM(model=pn.Loess())),
        ("method", "{ classes = 5 }", pn.Classes(5)),
        ("quantiles", '{ x = { 0.5 = 4, "0.9" = 7 } }', {"x": {0.5: 4, 0.9: 7}}),
        ("on", '["a", { spline = "x", df = 4 }]', ["a", pn.spline("x", df=4)]),
        ("on", '{ interaction = ["a", { factor = "b" }] }', pn.interaction("a", pn.factor("b"))),
        ("questions", '{ multiple = ["a"], selected = 2 }', pn.multiple(["a"], selected=2)),
        ("questions", '{ type = "multiple", columns = ["a"] }', pn.multiple(["a"])),
        (
            "replicates",
            '{ starts_with = "w", method = "sdr" }',
            pn.Replicates(cs.starts_with("w"), method="sdr"),
        ),
    ],
)
def test_objects_as_data(key, text, expected):
    found = objects.arguments({key: value(text)})[key]
    assert len({re.sub(" at 0x\\w+", "", repr(made)) for made in (found, expected)}) == 1


def test_every_option_class_has_a_form():
    made = {make for makers in objects._OPTIONS.values() for make in makers.values()}
    classes = [c for c in map(vars(pn).get, pn.__all__) if inspect.isclass(c) and c not in made]
    rest = {c.__name__ for c in classes if not issubclass(c, Exception | pn.Fit)}
    assert {name for name in rest if not name.endswith(("Fit", "Model"))} == {
        *("Config", "Learner", "Partitions", "Population", "Survey", "Totals")
    }


@pytest.mark.parametrize("name", fitting.ESTIMATORS)
def test_outputs_are_those_of_the_estimators_own_fit(name):
    methods = outputs._methods(getattr(pn, name))
    assert {"mean", "table", "save", "write_report"} <= methods.keys()
    assert ("correlation" in methods) == (name == "heckman")


ROWS = pl.DataFrame(
    {
        "x": [1.0, 2.0, 3.0, float("nan")],
        "g": pl.Series(["a", "b", None, "b"], dtype=pl.Enum(["a", "b", "c"])),
        "code": ["01", "02", "02", None],
        "owner": ["Yes", "No", "Yes", None],
        "day": [dt.date(2024, 1, k) for k in (1, 2, 3, 4)],
    }
)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ('"owner"', [0, 2]),
        ("{ owner = false }", [1]),
        ("{ x = [1, 3, 7] }", [0, 2]),
        ("{ x = { min = 2 } }", [1, 2]),
        ("{ x = { above = 1, below = 3 } }", [1]),
        ("{ x = { not = 1 } }", [1, 2]),
        ("{ x = { missing = true } }", [3]),
        ('{ g = { not = ["a", "c"] } }', [1, 3]),
        ('{ g = "b", code = 2 }', [1]),
        ('[{ g = "a" }, { x = 3 }]', [0, 2]),
        ('{ column = "day", max = 2024-01-02 }', [0, 1]),
    ],
)
def test_conditions(text, rows):
    assert ROWS.with_row_index().filter(condition(value(text), ROWS))["index"].to_list() == rows


def test_derived_columns():
    given = """{ band = { column = "x", breaks = [2, 3], labels = ["low", "mid", "high"] }, \
        top = { column = "band", groups = { up = ["mid", "high"] } }, \
        one = { where = { x = 1 } } }"""
    assert with_derived(ROWS, value(given)).select("band", "top", "one").rows() == [
        ("low", "low", True),
        ("mid", "up", False),
        ("high", "up", False),
        (None, None, None),
    ]


def test_a_survey_and_a_first_step(run, folder, world):
    world.sample.write_parquet(folder / "panel.parquet")
    world.rows.write_csv(folder / "survey.csv")
    fit = """method = "calibrate"\ntarget = ["y"]\non = "g"\nseed = 3
        variance = { type = "bootstrap", n = 4 }
        base_weights = { estimator = "ipw", selection = "x" }"""
    weights = world.survey.weights
    sample = 'path = "panel.parquet"\nfilter = { x = { min = -3 } }'
    run(sample=sample, reference=f'path = "survey.csv"\nweights = "{weights}"', fit=fit)
    rows, survey = world.sample.filter(pl.col("x") >= -3), pn.Survey(world.rows, weights=weights)
    first = pn.ipw(rows, selection="x", reference=survey, seed=3)
    options = {"base_weights": first, "variance": pn.Bootstrap(4), "seed": 3}
    expected = pn.calibrate(rows, "y", on="g", reference=survey, **options).mean()
    assert_frame_equal(pl.read_csv(folder / "estimates.csv"), expected, check_dtypes=False)


def test_figures_by_group_and_under_other_names(run, folder):
    sheet = "Wave,Variable,Level,%\n1,Gender,f,51\n,,m,49\n2,Gender,f,60\n,,m,40\n"
    (folder / "waves.csv").write_text(sheet)
    fit = 'on = "sex"\nover = "wave"'
    reference = 'path = "waves.csv"\nrename = { Gender = "sex" }'
    run(reference=reference, fit=fit, output='weights = ["w.csv", "parts"]\nmodel = "m"')
    assert pn.read(folder / "parts").height == pn.load(folder / "m").weights(POLL).height == 900
    share = (pl.col("weight") * (pl.col("sex") == "f")).sum() / pl.col("weight").sum()
    found = pl.read_csv(folder / "w.csv").group_by("wave").agg(share).sort("wave")
    assert found["weight"].to_list() == pytest.approx([0.51, 0.6])


def test_parquet_files_stay_lazy(run, folder):
    (parts := folder / "wave [1]/parts").mkdir(parents=True)
    for k, part in enumerate(POLL.iter_slices(500)):
        part.write_parquet(parts / f"{k}.parquet")
    for path in ("parts", "parts/*.parquet"):
        frame = Sources(parts.parent).frame({"path": path, "null_values": {"region": 9}})
        assert isinstance(frame, pl.LazyFrame)
        assert_frame_equal(frame.collect(), POLL)
    run(sample='path = "wave [1]/parts"', output='weights = "w.csv"')
    assert_frame_equal(pl.read_csv(folder / "w.csv"), raked().weights())


def test_text_in_a_workbook_stays_text(run, folder):
    odd = POLL.with_columns(note=pl.lit("=1+1"), key=pl.lit(2**60), day=pl.date(2024, 1, 31))
    odd.write_parquet(folder / "odd.parquet")
    run(sample='path = "odd.parquet"', output='weights = "w.xlsx"')
    note, key, day, _ = openpyxl.load_workbook(folder / "w.xlsx").active[2][-4:]
    assert (note.data_type, key.value, day.value.day) == ("s", str(2**60), 31)


def test_a_scheduler(run, folder):
    from distributed import LocalCluster

    POLL.write_parquet(folder / "poll.parquet")
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        output = 'estimates = "estimates.csv"\nweights = "parts"'
        run("--scheduler", cluster.scheduler_address, sample='path = "poll.parquet"', output=output)
        assert cluster.scheduler.n_tasks > 0
    assert pl.read_csv(folder / "estimates.csv")["estimate"].item() == pytest.approx(RAKED)
    assert_frame_equal(pn.read(folder / "parts"), raked().weights())


def test_the_job_in_the_docs(folder, command):
    (job, *fragments) = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs/command.md").read_text(), re.S
    )
    (folder / "job.toml").write_text(job)
    assert command("run", folder / "job.toml").status == 0
    assert all(map(tomllib.loads, fragments))
