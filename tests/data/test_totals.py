"""Targets as polls have them. The figures for poll.csv are those of R's survey package."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import polars_nonprob as pn
from tests.support import assert_same

POLL = pl.read_csv(Path(__file__).parents[1] / "poll.csv")
SIZE, ON = 40e6, "sex + age + C(region)"
SHARES = {
    "sex": {"f": 0.51, "m": 0.49},
    "age": {"18-34": 0.28, "35-54": 0.34, "55+": 0.38},
    "region": {1: 0.22, 2: 0.26, 3: 0.31, 4: 0.21},
}
AGES = list(SHARES["age"])
NESTED = {
    "f": dict(zip(AGES, [0.135, 0.17, 0.205], strict=True)),
    "m": dict(zip(AGES, [0.145, 0.17, 0.175], strict=True)),
}
CROSS = {(sex, age): share for sex, ages in NESTED.items() for age, share in ages.items()}
SEX_REGION = {(s, r): a * b for s, a in SHARES["sex"].items() for r, b in SHARES["region"].items()}
pytestmark = pytest.mark.filterwarnings("error::polars_nonprob.NonprobWarning")


def times(factor, margins=SHARES):
    return {name: {k: v * factor for k, v in margin.items()} for name, margin in margins.items()}


def rake(reference, on=ON, frame=POLL, **options):
    return pn.calibrate(frame, "score", on=on, reference=reference, **options)


def expect(fit, estimate, se):
    found = fit.mean().lazy().collect()
    assert found["estimate"].item() == pytest.approx(estimate, abs=1e-7)
    assert found["se"].item() == pytest.approx(se, rel=0.01)


def frames(margins):
    return [pl.DataFrame({k: list(m), "people": list(m.values())}) for k, m in margins.items()]


def long(margins):
    rows = [(name, str(k), v) for name, margin in margins.items() for k, v in margin.items()]
    return pl.DataFrame(rows, ["variable", "level", "total"], orient="row")


FORMS = {
    "dict": lambda m: m,
    "long": long,
    "lazy long": lambda m: long(m).lazy(),
    "pandas long": lambda m: long(m).to_pandas(),
    "arrow long": lambda m: long(m).to_arrow(),
    "frames": frames,
    "amounts first": lambda m: [
        f.select(n="people", **{f.columns[0]: f.columns[0]}) for f in frames(m)
    ],
    "lazy frames": lambda m: [f.lazy() for f in frames(m)],
    "mixed frames": lambda m: [
        frames(m)[0].lazy(),
        frames(m)[1].to_pandas(),
        frames(m)[2].to_arrow(),
    ],
    "frames by name": lambda m: dict(zip(m, frames(m), strict=True)),
    "series": lambda m: [pd.Series(v).rename_axis(k) for k, v in m.items()],
    "series by name": lambda m: {k: pd.Series(v) for k, v in m.items()},
    "indexed frames": lambda m: [pd.Series(v).rename_axis(k).to_frame("x") for k, v in m.items()],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_counts_fractions_and_percentages_in_every_form(form):
    mixed = SHARES | {"age": times(100)["age"]}
    counts = pn.Totals(form(times(SIZE)))
    for totals in (counts, pn.Totals.from_shares(form(mixed)), pickle.loads(pickle.dumps(counts))):
        expect(rake(totals), 5.09591093, 0.05144)
    assert rake(counts).summary()["reference_size"].item() == pytest.approx(SIZE)
    sized = rake(pn.Totals.from_shares(form(mixed), size=SIZE))
    assert sized.weights()["weight"].sum() == pytest.approx(SIZE)


SERIES = pd.Series(CROSS).rename_axis(["sex", "age"])
TABLE = pl.DataFrame([(*k, v) for k, v in CROSS.items()], ["sex", "age", "p"], orient="row")
CROSSES = {
    "tuples": {("sex", "age"): CROSS},
    "reversed": {("age", "sex"): {key[::-1]: v for key, v in CROSS.items()}},
    "nested": {("sex", "age"): NESTED},
    "nested by text": {"sex:age": NESTED},
    "joined": {"sex:age": {":".join(key): v for key, v in CROSS.items()}},
    "frame": TABLE,
    "frame in another order": {("age", "sex"): TABLE},
    "arrow": pa.table(TABLE.to_dict(as_series=False)),
    "series": SERIES,
    "series in another order": {("age", "sex"): SERIES},
    "crosstab": SERIES.unstack(),
    "with its own margins": {("sex", "age"): CROSS, "sex": {"f": 51.2, "m": 48.8}},
}


@pytest.mark.parametrize("cross", CROSSES.values(), ids=CROSSES)
def test_a_cross_in_every_form_and_formula(cross):
    totals = pn.Totals.from_shares([cross, {"region": SHARES["region"]}], size=SIZE)
    for on in ("sex:age", "age * sex", "sex + age:sex"):
        expect(rake(totals, f"C(region) + {on}"), 5.08945455, 0.05194)


def test_main_effects_come_from_a_cross():
    totals = pn.Totals.from_shares({("sex", "age"): CROSS, ("sex", "region"): SEX_REGION})
    expect(rake(totals), 5.09591093, 0.05144)


@pytest.mark.parametrize("factor", [1, 100])
@pytest.mark.parametrize("lazy", [False, True])
def test_shares_are_not_taken_for_a_population(factor, lazy):
    given = long(times(factor))
    with pytest.warns(pn.NonprobWarning, match=r"taken as shares.*from_shares"):
        expect(fit := rake(pn.Totals(given.lazy() if lazy else given)), 5.09591093, 0.05144)
    with pytest.raises(pn.NonprobError, match="needs the population's size"):
        fit.total()


@pytest.mark.parametrize("size", [900, 1000])
def test_totals_scaled_to_the_sample(size):
    with pytest.warns(pn.NonprobWarning, match="size counts as unknown"):
        expect(rake(pn.Totals(times(size), size=size)), 5.09591093, 0.05144)


def test_rounded_counts():
    expect(rake(pn.Totals(times(SIZE), size=SIZE + 1)), 5.09591093, 0.05144)
    expect(rake(pn.Totals(times(SIZE) | {"sex": times(SIZE + 1e3)["sex"]})), 5.09591093, 0.05144)


def test_percentages_that_sum_to_99():
    shares = SHARES | {"age": dict(zip(AGES, [28, 34, 37], strict=True))}
    with pytest.warns(pn.NonprobWarning, match="'age' sum to 99%") as caught:
        expect(fit := rake(pn.Totals.from_shares(shares)), 5.10157051, 0.05154)
        fit.balance()
    assert len(caught) == 1
    expect(rake(pn.Totals.from_shares(shares, rescale=True)), 5.10157051, 0.05154)


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_limits_on_a_gap(sign):
    def fit(gap, **options):
        counts = times(SIZE) | {"age": times(SIZE * (1 + sign * gap))["age"]}
        return rake(pn.Totals(counts, **options))

    expect(fit(0.005, size=SIZE), 5.09591093, 0.05144)
    for gap, size in ((0.006, SIZE), (0.02, SIZE), (0.015, None)):
        with pytest.warns(pn.NonprobWarning, match="'age' sum to"):
            expect(fit(gap, size=size), 5.09591093, 0.05144)
    for size in (SIZE, None):
        with pytest.raises(pn.InputError, match=r"'age'.*rescale=True"):
            fit(0.022, size=size).mean()
        expect(fit(0.5, size=size, rescale=True), 5.09591093, 0.05144)


def overlapping(gap, **options):
    moved = {
        k: v * (1 + gap / 0.51 if k[0] == "f" else 1 - gap / 0.49) for k, v in SEX_REGION.items()
    }
    return pn.Totals.from_shares({("sex", "age"): CROSS, ("sex", "region"): moved}, **options)


def share(fit, condition):
    return fit.weights().select(pl.col("weight").dot(condition) / pl.sum("weight")).item()


def test_crosses_that_share_a_factor_meet_halfway():
    female, on = pl.col("sex") == "f", "sex:age + sex:C(region)"
    fit = rake(overlapping(0.004), on)
    assert share(fit, female) == pytest.approx(0.512)
    assert share(fit, female & (pl.col("age") == "55+")) == pytest.approx(0.512 * 0.205 / 0.51)
    assert share(fit, female & (pl.col("region") == 2)) == pytest.approx(0.512 * 0.26)
    for other in ("C(region):sex + age:sex", "sex * age + sex * C(region)"):
        assert_same(rake(overlapping(0.004), other).mean(), fit.mean())
    with pytest.warns(pn.NonprobWarning, match="disagree on 'sex'"):
        assert share(rake(overlapping(0.01), on), female) == pytest.approx(0.515)
    with pytest.raises(pn.InputError, match=r"disagree on 'sex': its level '[fm]'.*rescale=True"):
        rake(overlapping(0.04), on).mean()
    assert share(rake(overlapping(0.04, rescale=True), on), female) == pytest.approx(0.53)


def test_three_crosses_in_a_circle(world):
    people, pairs = world.population, [("g", "area"), ("area", "party"), ("party", "g")]
    on = " + ".join(map(":".join, pairs))
    tables = [people.group_by(pair).len() for pair in pairs]
    expected = pn.calibrate(world.sample, "y", on=on, reference=pn.Population(people)).mean()
    assert_same(
        pn.calibrate(world.sample, "y", on=on, reference=pn.Totals(tables)).mean(), expected
    )
    rounded = pn.Totals([table.with_columns((pl.col("len") / 5).round() * 5) for table in tables])
    fit = pn.calibrate(world.sample, "y", on=on, reference=rounded)
    assert fit.summary()["margin_error"].item() < 1e-9
    assert fit.mean()["estimate"].item() == pytest.approx(expected["estimate"].item(), abs=0.005)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pn.Totals([1, 2]), "by name, never by position"),
        (lambda: pn.Totals({1: {"f": 1}}), "the key 1"),
        (lambda: pn.Totals({"sex": NESTED}), "Name them all in the key"),
        (lambda: pn.Totals({"sex": {"f": "51%"}}), r"sex\[f\].*finite number"),
        (lambda: pn.Totals({"sex": {}}), "'sex' have no levels"),
        (lambda: pn.Totals({"score": 5e6}), "Pass size="),
        (lambda: pn.Totals(SHARES | {"score": 5.0}), "'score' may be means or totals"),
        (lambda: pn.Totals(pd.Series(SHARES["sex"])), "rename_axis"),
        (lambda: pn.Totals([TABLE, TABLE]), "'sex:age' twice"),
        (lambda: pn.Totals(pl.concat([TABLE, TABLE])), r"level \('f', '18-34'\), twice"),
        (lambda: pn.Totals(TABLE.drop("p").lazy()), "has no numbers"),
        (lambda: pn.Totals(TABLE.with_columns(n=1, pct=2)), "several columns of amounts"),
        (lambda: pn.Totals(times(100), size=SIZE), "look like shares.*from_shares"),
        (lambda: pn.Totals.from_means(times(100), size=SIZE), "look like shares"),
        (lambda: pn.Totals.from_shares(SHARES | {"sex": {"f": 60, "m": 60}}), "'sex' sum to 120%"),
        (lambda: pn.Totals.from_shares(SHARES | {"sex": {"f": 2, "m": -1}}), "negative for 'm'"),
        (lambda: pn.Totals.from_shares({("sex", "age"): CROSS}), "miss the term 'region'"),
    ],
)
def test_bad_totals(make, message):
    with pytest.raises(pn.NonprobError, match=message):
        rake(make()).mean()


def test_codes_named_bare_are_told_to_be_factors():
    totals = pn.Totals.from_shares({("sex", "region"): SEX_REGION})
    for on in ("region", "sex:region"):
        with pytest.warns(pn.NonprobWarning), pytest.raises(pn.InputError, match=r"C\(region\)"):
            rake(totals, on).mean()
        fit = rake(totals, on.replace("region", "C(region)"))
        assert share(fit, pl.col("region") == 2) == pytest.approx(0.26)


def test_a_file_among_lazy_frames_is_watched(tmp_path):
    paths = [tmp_path / f"{name}.parquet" for name in SHARES]
    for frame, path in zip(frames(SHARES), paths, strict=True):
        frame.write_parquet(path)
    fit = rake(pn.Totals.from_shares([pl.scan_parquet(path) for path in paths]), frame=POLL.lazy())
    expect(fit, 5.09591093, 0.05144)
    frames(SHARES)[1].with_columns(pl.col("people").reverse()).write_parquet(paths[1])
    with pytest.raises(Exception, match="totals changed"):
        fit.mean().collect()


def test_totals_import_neither_pandas_nor_arrow():
    script = """if True:
        import sys, polars as pl, polars_nonprob as pn
        pn.Totals([pl.DataFrame({"a": ["u", "v"], "n": [400, 600]}), {"x": 3.0}])
        print(sorted({"pandas", "pyarrow"} & set(sys.modules)))
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


CODINGS = [("No", "Yes"), (False, True), (0, 1), (0.0, 1.0), ("FALSE", "true"), ("b", "a"), (1, 0)]


def coded(frame, labels, condition, name):
    return frame.with_columns(
        pl.when(condition).then(pl.lit(labels[1])).otherwise(pl.lit(labels[0])).alias(name)
    )


@pytest.mark.parametrize("labels", CODINGS, ids=str)
def test_every_cell_of_a_binary_cross_is_met(labels):
    poll = coded(POLL, labels, pl.col("education") == "degree", "degree")
    shares = {labels[1]: [0.11, 0.14, 0.10], labels[0]: [0.17, 0.20, 0.28]}
    cells = {(age, k): v[j] for k, v in shares.items() for j, age in enumerate(AGES)}
    rows = [(*key, SIZE * value) for key, value in cells.items()]
    census = pl.DataFrame(rows, ["age", "degree", "n"], orient="row")
    for reference in (
        pn.Totals.from_shares({("age", "degree"): cells}),
        pn.Population(census, count="n"),
    ):
        for on in ("age:degree", "age * degree", "degree + degree:age", "degree * age - 1"):
            expect(fit := rake(reference, on, poll), 5.07531435, 0.05455)
            assert fit.balance().filter(pl.col("term").str.contains(":")).height == 6


@pytest.mark.parametrize("terms", ["g:flag", "x + flag:x", "flag:other", "flag + x:g:flag"])
@pytest.mark.parametrize(
    "call",
    [
        lambda terms, **given: pn.ipw(selection=terms, **given),
        lambda terms, **given: pn.mass_impute(outcome=terms, **given),
        lambda terms, **given: pn.calibrate(on=terms, **given),
    ],
    ids=["ipw", "mass_impute", "calibrate"],
)
def test_binary_labels_change_no_estimator(world, call, terms):
    def fit(labels):
        sample, rows = (
            coded(
                coded(frame, labels, pl.col("flag") == 1, "flag"), labels, pl.col("z") > 0, "other"
            )
            for frame in (world.sample, world.rows)
        )
        return call(terms, frame=sample, target="y", reference=world.design(rows)).mean()

    for labels in [("No", "Yes"), (True, False), (0.0, 1.0)]:
        assert_same(fit(labels), fit(("a", "b")), 1e-7)


@pytest.mark.parametrize("terms", ["flag - 1", "x + flag - 1", "flag + g - 1"])
@pytest.mark.parametrize("function", [pn.calibrate, pn.mass_impute])
def test_yes_and_no_are_levels_without_an_intercept(world, function, terms):
    def fit(labels):
        sample, rows = (
            coded(frame, labels, pl.col("flag") == 1, "flag")
            for frame in (world.sample, world.rows)
        )
        given = {"on" if function is pn.calibrate else "outcome": terms}
        return function(sample, "y", reference=world.design(rows), **given).mean()

    assert_same(fit(("No", "Yes")), fit(("a", "b")), 1e-7)


def test_binary_columns_keep_their_names(world):
    def names(terms):
        fit = pn.mass_impute(world.sample, "y", outcome=terms, reference=world.survey)
        return fit.coefficients()["term"].to_list()[1:]

    assert names("x * flag") == ["x", "flag", "x:flag"]
    assert names("flag + flag:x") == ["flag", "flag[0]:x", "flag[1]:x"]
    assert names("I(flag):x") == ["flag:x"]


def test_totals_of_the_ones_give_those_of_the_zeros(world):
    people = world.population.with_columns(other=pl.col("z") > 0)
    sample = world.sample.with_columns(other=pl.col("z") > 0)
    known = world.totals.margins() | {
        "g:flag": dict(people.group_by("g").agg(pl.sum("flag")).rows()),
        "flag:x": people["flag"].dot(people["x"]),
        "other": people["other"].sum(),
        "flag:other": people.filter("other")["flag"].sum(),
    }

    def fit(on, reference):
        return pn.calibrate(sample, "y", on=on, reference=reference)

    for on in ("g:flag", "g * flag", "flag:x", "flag * x", "flag:other", "g:I(flag)"):
        found, expected = fit(on, pn.Totals(known)), fit(on, pn.Population(people))
        assert_same(found.mean(), expected.mean())
        assert_same(*(f.balance().select("term", "reference") for f in (found, expected)))
    alone = pn.Totals({"g:flag": known["g:flag"]}, size=people.height)
    with pytest.raises(pn.InputError, match=re.escape("write I(flag)")):
        fit("g:flag", alone).mean()
    assert_same(fit("g:I(flag)", alone).mean(), expected.mean())


@pytest.mark.parametrize("given", [0.35, 35])
def test_one_share_for_a_binary_column(given):
    poll = POLL.with_columns(degree=pl.col("education") == "degree")
    fit = rake(pn.Totals.from_shares({"degree": given, "wave": 1.6}), "degree + I(wave)", poll)
    assert np.allclose([share(fit, pl.col(name)) for name in ("degree", "wave")], [0.35, 1.6])
