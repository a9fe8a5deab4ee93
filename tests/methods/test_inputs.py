"""Awkward and bad input, in every estimator."""

import datetime as dt
import inspect
import re
import unicodedata
import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import polars_nonprob as pn
from tests.catalogue import CATALOGUE, NUMBERS
from tests.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:The chains may not represent")

ROW = pl.int_range(pl.len())
x, g, flag, d, y = map(pl.col, ("x", "g", "flag", "d", "y"))
CODE = g.replace_strict({"a": 2, "b": 4, "c": 10})


@pytest.fixture(scope="module")
def clean(case):
    return case.mean()


def words(yes, no):
    return pl.when(flag == 1).then(pl.lit(yes)).otherwise(pl.lit(no)).alias("flag")


def in_chunks(frame):
    return pl.concat(frame.iter_slices(17), rechunk=False)


def blank(frame):
    return pl.concat([frame.head(5), frame.clear(1), frame.slice(5), frame.clear(2)])


SAME = {
    "order": lambda c: replace(
        c, sample=c.sample.reverse()[::-1, ::-1].reverse(), rows=c.rows.sort("x")
    ),
    "chunks": lambda c: replace(c, sample=in_chunks(c.sample), rows=in_chunks(c.rows)),
    "extra columns": lambda c: c.change(both=[pl.lit(None).alias("0"), pl.lit([1]).alias("key")]),
    "categorical": lambda c: c.change(sample=g.cast(pl.Categorical)),
    "enum": lambda c: c.change(rows=g.cast(pl.Enum(["a", "unused", "b", "c"]))),
    "codes": lambda c: c.change(
        sample=CODE.cast(pl.String).str.zfill(2),
        rows=CODE.cast(pl.Float32),
        terms="x + C(g) + flag",
    ),
    "boolean": lambda c: c.change(sample=flag.cast(pl.Boolean), rows=words("Yes", "no")),
    "words": lambda c: c.change(sample=words("TRUE", "false"), rows=words("yes", "No ")),
    "factor of words": lambda c: c.unless("coding").change(
        rows=words("Yes", "no"), terms="x + g + C(flag)"
    ),
    "widths": lambda c: c.change(
        sample=[x.cast(pl.Float32), flag.cast(pl.UInt8)],
        rows=[x.cast(pl.Decimal(12, 6)), flag.cast(pl.Int128)],
    ),
    "dates": lambda c: c.unless("scale").change(
        both=(pl.lit(dt.date(2020, 1, 1)) + pl.duration(days=(x * 64).cast(int))).alias("x"),
        rows=x.cast(pl.Datetime("ns")),
    ),
    "tiny": lambda c: c.unless("scale").change(both=x * 1e-9),
    "huge": lambda c: c.unless("scale").change(both=(x * 64e9).cast(pl.Int64)),
    "offset": lambda c: c.change(both=x + 1e9),
    "odd levels": lambda c: c.change(both=g.replace({"a": " a:[1]*", "b": "^.*$", "c": "żółć 東"})),
    "enums in other orders": lambda c: c.change(
        sample=g.cast(pl.Enum(["a", "b", "c"])), rows=g.cast(pl.Enum(["c", "b", "a"]))
    ),
    "renamed levels": lambda c: c.change(both=g.replace({"a": "Maybe", "b": "No", "c": "Yes"})),
    "codes as numbers": lambda c: c.change(
        sample=CODE.cast(pl.Decimal(4, 1)), rows=CODE.cast(pl.Int8), terms="x + C(g) + flag"
    ),
    "pandas and Arrow": lambda c: replace(
        c,
        sample=blank(c.sample).to_pandas().astype({"g": "category", "flag": "Int8"}),
        rows=c.rows.to_arrow(),
    ),
    "blank rows": lambda c: replace(c, sample=blank(c.sample), rows=blank(c.rows)),
}


@pytest.mark.parametrize("kind", SAME)
def test_same_as_the_clean_input(case, clean, kind):
    assert_same(SAME[kind](case).mean(), clean, 1e-7)


@pytest.mark.parametrize(
    "names", [("a b:c", "^x.*$", "*"), ("weight", "estimate", "0"), ("Intercept", "płeć[1]", "n")]
)
def test_odd_column_names(case, clean, names):
    renamed = dict(zip(("x", "g", "flag"), names, strict=True))
    odd = replace(case, sample=case.sample.rename(renamed), rows=case.rows.rename(renamed))
    assert_same(odd.mean(terms=list(names)), clean, 1e-7)
    assert_same(odd.mean(terms=" + ".join(f"`{name}`" for name in names)), clean, 1e-7)


def test_binary_target_as_words(case):
    text = pl.when(binary=1).then(pl.lit("Yes")).otherwise(pl.lit("FALSE")).alias("binary")
    expected = case.unless("binary").mean(target="binary")
    assert_same(case.change(sample=text).mean(target="binary"), expected, 1e-7)


def test_several_targets(case, clean):
    other = (y + pl.col("count")).alias("other")
    together = case.unless("targets").mean(target=["y", other])
    assert_same(together, pl.concat([clean, case.mean(target=other)]), 1e-7)


@settings(max_examples=2, suppress_health_check=list(HealthCheck))
@given(st.integers(0, 1000))
def test_case_weights_are_repeated_rows_in_any_order(case, seed):
    rng = np.random.default_rng(seed)
    counts = rng.choice([0, 1, 1, 1, 2], case.unless("frequencies").sample.height)
    repeated = case.sample[rng.permutation(np.repeat(np.arange(counts.size), counts))]
    # A row of weight 0 is no row, whatever it holds.
    unseen = pl.when(pl.col("k") == 0).then(pl.lit("unseen")).otherwise(g).alias("g")
    weighted = case.change(sample=pl.Series("k", counts)).change(sample=unseen)
    with warnings.catch_warnings(action="ignore", category=pn.NonprobWarning):
        assert_same(weighted.mean(case_weights="k"), replace(case, sample=repeated).mean(), 1e-7)


def test_survey_rows_of_weight_zero_keep_their_cluster(case, clean):
    ghost = case.rows.head(1).with_columns(d=0.0, g=pl.lit("unseen"))
    assert_same(replace(case, rows=pl.concat([case.rows, ghost])).mean(), clean, 1e-7)
    apart = replace(
        case, rows=pl.concat([case.rows, ghost.with_columns(psu=pl.lit(99, pl.Int64))])
    ).mean()
    assert apart["estimate"].item() == pytest.approx(clean["estimate"].item())
    assert apart["se_reference"].item() != pytest.approx(clean["se_reference"].item(), rel=1e-9)


def test_blank_rows_are_counted(case):
    summary = SAME["blank rows"](case).fit().summary()
    counts = summary.select("blank_sample", "blank_reference", "dropped_sample", "n_sample")
    assert counts.row(0) == (3, 3, 0, case.sample.height)


def test_codes_named_bare(case):
    coded = case.unless("numbers").change(sample=CODE, rows=CODE.cast(pl.Float64))
    with pytest.warns(pn.NonprobWarning, match=r"C\(g\).*I\(g\)"):
        bare = coded.mean()
    assert_same(bare, coded.mean(terms="x + I(g) + flag"))


def messages(case, **options):
    """All warnings of a mean, which must have a value."""
    with pytest.warns(pn.NonprobWarning) as caught:
        assert case.mean(**options)["estimate"].is_finite().all()
    return "\n".join(str(warning.message) for warning in caught)


def test_values_that_may_mean_dont_know(case):
    coded = case.unless("numbers").change(both=pl.when(ROW % 40 > 0).then(x).otherwise(99))
    coded = coded.change(sample=(y / 2 + 5).clip(0))
    found = messages(coded.change(sample=pl.when(ROW % 50 != 1).then(y).otherwise(-9)))
    assert re.search(r"'x' is 99 in \d+ rows of the reference and .* sample.*don't know", found)
    assert re.search(r"'y' is -9 in \d+ rows of the sample.*don't know", found)


def test_fractional_case_weights(case):
    assert "base_weights=" in messages(case, case_weights=1 + (ROW % 3) / 8)


def test_shares_of_cells_as_the_target(case):
    shares = case.change(sample=((y * 2).round().clip(0, 10) / 10), rows=d * 10)
    assert "successes and the failures" in messages(shares, case_weights=pl.lit(10))


def test_a_target_whose_sum_passes_32_bits(case):
    whole = case.change(sample=(y * 1e8).cast(pl.Int32))
    expected = whole.change(sample=y / 1e8).mean().with_columns(pl.exclude("n") * 1e8)
    assert_same(whole.mean(), expected, 1e-6)


def test_a_separated_outcome_model(case):
    if "family" not in inspect.signature(CATALOGUE[case.name].function).parameters:
        pytest.skip("it has no outcome model")
    if case.name in ("calibrate", "learner", "nn", "penalty"):
        pytest.skip("as the catalogue calls it, it has no plain GLM")
    separated = case.unless("binary").change(sample=(pl.col("binary") * (g != "a")).alias("y"))
    assert re.search(r"separated in .*g\[", messages(separated, family="binomial"))


def test_constant_and_collinear_columns(case, clean):
    more = [pl.lit(0.1).alias("k"), pl.lit("only").alias("one"), (2 * x - flag).alias("sum")]
    with pytest.warns(pn.NonprobWarning, match="'k', 'sum', 'one'"):
        found = (
            case.unless("collinear").change(both=more).mean(terms="x + g + flag + k + one + sum")
        )
    assert_same(found, clean, 1e-7)


@pytest.mark.parametrize("nulls", ["error", "drop"])
def test_a_column_of_nothing_but_nulls(case, nulls):
    with pytest.raises(pn.InputError, match="null"):
        case.change(sample=pl.lit(None, pl.Float64).alias("x")).mean(nulls=nulls)


def test_dropping_nulls(case):
    holes = [pl.when(ROW % 40 > 0).then(x).otherwise(np.nan), pl.when(ROW % 40 != 1).then(g)]
    fit = case.change(both=holes).fit(nulls="drop")
    with pytest.warns(pn.NonprobWarning, match="nulls='drop' left out"):
        found = fit.mean().select(NUMBERS)
    kept = case.change(rows=d * (ROW % 40 > 1))
    kept = replace(kept, sample=kept.sample.filter(ROW % 40 > 1))
    assert_same(found, kept.mean(), 1e-7)
    lost = [int(frame.select(ROW % 40 < 2).sum().item()) for frame in (case.sample, case.rows)]
    assert list(fit.summary().select("dropped_sample", "dropped_reference").row(0)) == lost
    if "weights" in CATALOGUE[case.name].results():
        assert (
            fit.weights()["weight"].is_null().equals(case.sample.select(ROW % 40 < 2).to_series())
        )


def test_poor_overlap(case):
    apart = replace(case.unless("overlap"), sample=case.sample.filter(x > -0.3), terms="x")
    with pytest.warns(pn.NonprobWarning, match="effective sample size"):
        apart.mean()


@pytest.mark.parametrize("side", ["sample", "rows"])
def test_a_domain_that_one_source_lacks(case, side):
    changed = case.unless("domains").change(**{side: pl.col("area").replace("west", "east")})
    with pytest.warns(pn.NonprobWarning, match="no rows in .*area=west"):
        fit = changed.fit()
        west = fit.mean(by="area").row(3, named=True)
    lacking = "sample" if side == "sample" else "reference"
    assert (west["estimate"] is None) == (lacking in fit._analysis.estimator.averaged)
    assert (west["naive"] is None) == (west["n"] == 0) == (side == "sample")


def spoiled(column, value):
    return pl.when(ROW < 2).then(pl.lit(value)).otherwise(column).alias(column.meta.output_name())


TEXT = x.cast(pl.String)
ERRORS = {
    "Did you mean 'flag'": lambda c: c.fit(terms="x + flags"),
    "reference has no column 'party'": lambda c: c.fit(terms="x + party"),
    r"position 5[^$]*\^": lambda c: c.fit(terms="x + * g"),
    "sample lacks: 'd'": lambda c: c.unless("levels").change(rows=spoiled(g, "d")).mean(),
    "differ only by.*'A ' and 'a'": lambda c: (
        c.unless("levels").change(rows=spoiled(g, "A ")).mean()
    ),
    "Unicode form": lambda c: (
        c.unless("levels")
        .change(sample=g.replace("a", "é"), rows=g.replace("a", unicodedata.normalize("NFD", "é")))
        .mean()
    ),
    "both '0?2' and '0?2'": lambda c: c.change(
        both=CODE, sample=spoiled(g.cast(pl.String), "02"), terms="x + C(g)"
    ).mean(),
    r"'g' is text in the sample.*C\(g\)": lambda c: c.unless("numbers").change(rows=CODE).mean(),
    r"stored as text.*\d,\d": lambda c: (
        c.unless("numbers").change(both=TEXT.str.replace(".", ",", literal=True)).mean()
    ),
    r"stored as text.*\d 200": lambda c: (
        c.unless("numbers").change(both=((ROW % 9).cast(pl.String) + " 200").alias("x")).mean()
    ),
    r"stored as text.*\d%": lambda c: (
        c.unless("numbers").change(both=((ROW % 50).cast(pl.String) + "%").alias("x")).mean()
    ),
    "stored as text.*'NA'": lambda c: c.unless("numbers").change(sample=spoiled(TEXT, "NA")).mean(),
    "'x' in 2 rows.*nulls='drop'": lambda c: c.change(sample=spoiled(x, None)).mean(),
    "'y' in 2 rows": lambda c: c.change(sample=spoiled(y, np.nan)).mean(),
    "reference has nulls.*'g'": lambda c: c.change(rows=spoiled(g, None)).mean(),
    "'x' is infinite in 2 rows": lambda c: (
        c.unless("numbers").change(rows=spoiled(x, np.inf)).mean(nulls="drop")
    ),
    "'d' .* 2 rows.*-1.0": lambda c: c.change(rows=spoiled(d, -1.0)).mean(),
    "'d' .* 2 rows.*None": lambda c: c.change(rows=spoiled(d, None)).mean(nulls="drop"),
    "'flag' .* 2 rows of the sample: inf": lambda c: c.mean(case_weights=spoiled(flag, np.inf)),
    "'flag' .* 2 rows of the sample: -1": lambda c: c.mean(case_weights=spoiled(flag, -1)),
    "'y' is infinite in 2 rows": lambda c: c.change(sample=spoiled(y, -np.inf)).mean(),
    "limit is 10,000": lambda c: c.fit(terms="x" + " + x" * 2500),
    "nesting": lambda c: c.fit(terms="(" * 51 + "x" + ")" * 51),
    "pop_size=10 is below": lambda c: c.mean(pop_size=10),
    "'party' is text": lambda c: c.unless("binary").mean(target="party"),
    "'y' holds numbers stored as text": lambda c: c.change(sample=y.cast(pl.String)).mean(),
    "single cluster.*lonely=": lambda c: c.change(
        rows=pl.col("psu") * (pl.col("stratum") > 0)
    ).mean(),
    "sample is empty": lambda c: replace(c, sample=c.sample.clear()).mean(),
    "reference is empty": lambda c: c.change(rows=d * 0).mean(),
    "more rows than columns": lambda c: replace(
        c.unless("wide"), sample=c.sample.group_by("g").head(1), terms="x + g + z"
    ).mean(),
    "constant or collinear in the sample but not|the sample lacks: .flag": lambda c: (
        c.unless("collinear").change(sample=flag * 0).mean()
    ),
    "links= does not apply": lambda c: c.fit(links="logit"),
    "nulls='omit'": lambda c: c.fit(nulls="omit"),
    "reference is a DataFrame": lambda c: c.fit(reference=c.rows),
    "by='n' has the name": lambda c: c.change(both=g.alias("n")).fit().mean(by="n"),
    "'id' has at least .* levels": lambda c: (
        replace(c, sample=pl.concat([c.sample] * 70), rows=c.rows.with_columns(d * 70))
        .change(both=("u" + ROW.cast(pl.String)).alias("id"))
        .mean(terms="x + id")
    ),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors_name_their_cause(case, message):
    with (
        pytest.raises(pn.NonprobError, match=message),
        warnings.catch_warnings(action="ignore", category=pn.NonprobWarning),
    ):
        ERRORS[message](case)


def test_output_columns_that_exist_already(case):
    fit = case.change(both=[pl.lit(1).alias("weight")], rows=pl.lit(1).alias("y")).fit()
    with pytest.raises(pn.OptionError, match=r"already has a column.*name="):
        fit.weights() if "weights" in CATALOGUE[case.name].results() else fit.imputed()


@pytest.mark.parametrize(
    ("family", "message"), [("binomial", "between 0 and 1"), ("poisson", "negative")]
)
def test_targets_outside_the_family(world, family, message):
    fit = pn.mass_impute(world.sample, "y", outcome="x", family=family, reference=world.survey)
    with pytest.raises(pn.InputError, match=f"'y' must .*{message}.* rows it is -"):
        fit.mean()


@pytest.mark.parametrize("method", ["mle", "calibrated", "gee"])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_no_solution_names_the_level(world, method, link):
    survey = world.design(world.rows.with_columns(pl.when(g="a").then(0.5).otherwise(d).alias("d")))
    fit = pn.ipw(world.sample, "y", selection="x + g", reference=survey, method=method, link=link)
    with pytest.raises(pn.ConvergenceError, match=r"g\[a\]"):
        fit.mean()


def test_a_level_that_only_the_sample_has_matters_to_selection_alone(world):
    sample = world.sample.with_columns(spoiled(g, "d"))
    assert pn.mass_impute(sample, "y", outcome="g", reference=world.survey).mean()["se"].item() > 0
    with pytest.raises(pn.InputError, match="reference lacks: 'd'"):
        pn.ipw(sample, "y", selection="g", reference=world.survey).mean()


def test_a_mini_bootstrap_leaves_coefficients_their_whole_variance(case):
    analytic = case.unless("replicates").fit().coefficients()
    assert_same(case.fit(variance=pn.MiniBootstrap(2)).coefficients(), analytic)


def test_a_file_that_was_read_as_one_line(world):
    text = world.sample.head(3).write_csv(line_terminator="\r").encode()
    for target in ("party", "y"):
        with pytest.raises(pn.InputError, match="eol_char="):
            pn.ipw(pl.read_csv(text), target, selection="x", reference=world.survey).mean()
