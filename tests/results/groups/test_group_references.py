"""How the reference and the other arguments reach each group."""

import pickle

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_nonprob as pn
from polars_nonprob.data.scan import Scanner
from tests.support import PLAIN, TERMS, World, assert_same

ON = "sex + age + C(region)"
SHARES = {
    "sex": {"f": 0.51, "m": 0.49},
    "age": {"18-34": 0.28, "35-54": 0.34, "55+": 0.38},
    "region": {1: 0.22, 2: 0.26, 3: 0.31, 4: 0.21},
}
BY_WAVE = {1: SHARES, 2: SHARES | {"sex": {"f": 0.4, "m": 0.6}}}
SIZES = {1: 1e6, 2: 3e6}
LONG = pl.DataFrame(
    [
        (str(wave), name, str(level), share, share * SIZES[wave])
        for wave, margins in BY_WAVE.items()
        for name, margin in margins.items()
        for level, share in margin.items()
    ],
    ["wave", "variable", "level", "share", "total"],
    orient="row",
)


def rake(frame, reference, **options):
    return pn.calibrate(frame, "score", on=ON, reference=reference, **{"over": "wave"} | options)


def wide(amount):
    return [
        LONG.filter(variable=name).select("wave", pl.col("level").alias(name), amount)
        for name in SHARES
    ]


def by_wave(frames):
    return pl.concat(f.select(pl.lit(k + 1, pl.Int64).alias("wave"), pl.all()) for k, f in frames)


@pytest.fixture(scope="module")
def totals_apart(poll):
    totals = [pn.Totals.from_shares(BY_WAVE[k], size=SIZES[k]) for k in (1, 2)]
    fits = [rake(poll.filter(wave=k + 1), totals[k], over=None) for k in (0, 1)]
    return by_wave(enumerate(fit.total() for fit in fits))


def test_the_poll_by_wave(poll):
    fit = rake(poll, pn.Totals.from_shares(SHARES, size=40e6), variance=PLAIN)
    found = fit.mean()
    assert found["estimate"].to_list() == pytest.approx([5.11379134, 5.07770908], abs=1e-7)
    # R takes its residuals under the base weights, and the exact linearisation under the final.
    assert found["se"].to_list() == pytest.approx([0.07276, 0.07372], rel=0.02)
    for (wave,), rows in fit.weights().group_by("wave"):
        x = rows.select("sex", "age", "region").to_dummies().to_numpy()
        w, y = rows["weight"].to_numpy(), rows["score"].to_numpy()
        e = y - x @ np.linalg.lstsq(x * np.sqrt(w)[:, None], y * np.sqrt(w))[0]
        se = np.sqrt((w * (w - 1) * e**2).sum()) / w.sum()
        assert found["se"][wave - 1] == pytest.approx(se, rel=1e-7)


FORMS = {
    "dict": lambda: (
        {f"0{k}": pn.Totals.from_shares(BY_WAVE[k], size=SIZES[k]) for k in (2, 1)},
        {},
    ),
    "long": lambda: (pn.Totals(LONG.drop("share")), {}),
    "lazy long": lambda: (pn.Totals(LONG.drop("share").lazy()), {}),
    "pandas long": lambda: (pn.Totals(LONG.drop("share").to_pandas()), {}),
    "frames": lambda: (pn.Totals(wide("total")), {}),
    "lazy frames": lambda: (pn.Totals([frame.lazy() for frame in wide("total")]), {}),
    "with sizes": lambda: (pn.Totals([*wide("total"), {"wave": SIZES}]), {}),
    "shares": lambda: (pn.Totals.from_shares(wide("share")), {"pop_size": SIZES}),
    "joint shares": lambda: (
        pn.Totals.from_shares(wide(pl.col("total") / 4e6)),
        {"pop_size": SIZES},
    ),
    "some shared": lambda: (
        pn.Totals.from_shares(
            {"age": SHARES["age"], "region": SHARES["region"]}
            | {("sex", "wave"): {("f", 1): 51, ("m", 1): 49, ("f", 2): 40, ("m", 2): 60}}
        ),
        {"pop_size": SIZES},
    ),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_totals_by_group_in_every_form(poll, totals_apart, form):
    reference, options = form()
    assert_same(rake(poll, reference, **options).total(), totals_apart, 1e-7)


def test_a_long_frame_of_one_group_is_not_shared(poll):
    with pytest.raises(pn.InputError, match="wave=2: The totals have nothing for this group"):
        rake(poll, pn.Totals(LONG.drop("share").filter(wave="1"))).mean()


def test_totals_by_group_need_over(poll):
    with pytest.raises(pn.InputError, match="twice"):
        rake(poll, pn.Totals(LONG.drop("share")), over=None)
    with pytest.raises(pn.OptionError, match=r"dict by group.*over="):
        rake(poll, FORMS["dict"]()[0], over=None)
    with pytest.raises(pn.OptionError, match="without over="):
        rake(poll, pn.Totals.from_shares(SHARES), over=None, on_failure="null")


def test_the_total_of_a_number_by_group(poll):
    counts = {("wave", "sex"): {1: {"f": 500, "m": 600}, 2: {"f": 900, "m": 800}}}
    totals = pn.Totals(counts | {"wave:score": {1: 5500, 2: 8700}})
    rows = pn.calibrate(poll, on="sex + score", reference=totals, over="wave").weights()
    found = rows.group_by("wave").agg(pl.col("weight").dot("score")).sort("wave")
    assert found["weight"].to_list() == pytest.approx([5500, 8700])


def test_totals_of_the_whole_population_are_not_taken_for_a_groups(poll):
    totals = pn.Totals.from_shares(SHARES)
    options = {"on": "sex + age", "over": "region"}
    with pytest.raises(pn.OptionError, match="leave that margin out"):
        pn.calibrate(poll, "score", reference=totals, **options).mean()
    rest = pn.Totals.from_shares({name: SHARES[name] for name in ("sex", "age")})
    assert pn.calibrate(poll, "score", reference=rest, **options).mean().height == 4
    national = {"age": {level: 4e6 * share for level, share in SHARES["age"].items()}}
    with pytest.raises(pn.OptionError, match="different populations"):
        rake(poll, pn.Totals([wide("total")[0], national, wide("total")[2]])).mean()


def test_a_reference_with_some_of_the_keys(poll, totals_apart):
    twice = pl.concat(poll.with_columns(week=pl.lit(week)) for week in ("w1", "w2"))
    for form in ("dict", "long", "frames"):
        found = rake(twice, FORMS[form]()[0], over=["week", "wave"]).total()
        assert_same(found.drop("week"), pl.concat([totals_apart] * 2), 1e-7)
    numbered = twice.with_columns(pl.col("week").str.slice(1).cast(int))
    given = FORMS["dict"]()[0]
    with pytest.raises(pn.OptionError, match=r"several of 'week', 'wave'.*tuples"):
        rake(numbered, given, over=["week", "wave"]).mean()
    whole = {(week, wave): totals for wave, totals in given.items() for week in (1, 2)}
    assert_same(rake(numbered, whole, over=["week", "wave"]).total()[2:, 1:], totals_apart)


def test_one_size_is_refused_where_it_could_mean_two_things(poll, waves):
    sample, rows = waves
    calls = [
        lambda: rake(poll, pn.Totals.from_shares(wide("share")), pop_size=1e6),
        lambda: rake(poll, pn.Totals.from_shares(wide("share"), size=1e6)),
        lambda: pn.weighted(rows, "x", weights="d", over="wave", pop_size=1e6),
        lambda: ipw(sample, pn.Survey(rows, weights="d", size=1e6)),
    ]
    for call in calls:
        with pytest.raises(pn.OptionError, match=r"each group's population or of all.*by group"):
            call()
    surveys = {k: pn.Survey(rows.filter(wave=k), weights="d", size=SIZES[k]) for k in (1, 2)}
    assert ipw(sample, surveys).summary()["reference_size"].to_list() == [1e6, 3e6]
    shared = rake(poll, pn.Totals.from_shares(SHARES), pop_size=1e6)
    assert shared.summary()["weight_sum"].to_list() == pytest.approx([1e6, 1e6])


def ipw(sample, reference, **options):
    return pn.ipw(
        sample, "y", reference=reference, **{"selection": TERMS, "over": "wave"} | options
    )


def with_replicates(rows):
    draws = np.random.default_rng(1).exponential(size=(12, rows.height))
    return rows.with_columns(**{f"r{k}": pl.col("d") * draw for k, draw in enumerate(draws)})


@pytest.mark.parametrize(
    "design",
    [
        lambda rows: pn.Survey(rows, weights="d", strata="stratum", clusters="psu", fpc="psus"),
        lambda rows: pn.Survey(rows, weights="d", replicates=pn.Replicates(cs.matches(r"^r\d"))),
        lambda rows: pn.Survey(rows, weights="d", calibrated="g"),
        lambda rows: pn.Population(rows, count="d"),
    ],
)
def test_a_design_is_split(waves, design):
    sample, rows = waves[0], with_replicates(waves[1]).with_columns(psus=20 * pl.col("wave"))
    apart = (ipw(sample.filter(wave=k), design(rows.filter(wave=k)), over=None) for k in (1, 2))
    assert_same(ipw(sample, design(rows)).total(), by_wave(enumerate(f.total() for f in apart)))


def test_domains_of_one_survey_can_keep_its_design(waves, r):
    sample, rows = waves
    surveys = {
        k: World.design(rows.with_columns(pl.col("d") * (pl.col("wave") == k))) for k in (1, 2)
    }
    options = {"outcome": "1", "reference": surveys, "over": "wave", "variance": PLAIN}
    found = pn.mass_impute(sample, "y", **options).total()
    code = """library(survey)
        design <- svydesign(~psu, strata = ~stratum, weights = ~d, data = rows, nest = TRUE)
        SE(svytotal(~factor(wave), design))"""
    means = sample.group_by("wave").agg(pl.mean("y")).sort("wave")["y"]
    assert (found["se_reference"] / means).to_numpy() == (
        pytest.approx(r(code, rows=rows), rel=1e-7)
    )


def test_an_expression_meets_the_references_columns_or_its_name(waves):
    sample, rows = waves
    over, expected = (pl.col("wave") * 10).alias("tens"), ipw(sample, World.design(rows)).mean()
    for given in (rows, rows.with_columns(over).drop("wave")):
        fit = ipw(sample, World.design(given), over=over)
        assert_same(fit.mean().drop("tens"), expected.drop("wave"))
    assert fit.weights()["tens"].equals(sample["wave"] * 10)
    with pytest.raises(pn.OptionError, match="depends on other rows"):
        ipw(sample, World.design(rows), over=pl.col("x") > pl.col("x").mean())


def test_a_column_that_nearly_matches_is_pointed_out(waves):
    with pytest.warns(pn.NonprobWarning, match="'Wave' but none called 'wave'"):
        fit = ipw(waves[0], World.design(waves[1].rename({"wave": "Wave"})))
    assert fit.warnings().select("wave", "kind").rows() == [(None, "shared_reference")]


def test_selectors_pass_over_the_keys(waves):
    sample, survey = waves[0].select("wave", "x", "flag", "y"), World.design(waves[1])
    named = ipw(sample, survey, selection="x + flag")
    assert_same(ipw(sample, survey, selection=cs.numeric()).mean(), named.mean())


def test_starts_by_group(waves):
    sample, survey = waves[0], World.design(waves[1])
    fit = ipw(sample, survey)
    start, cold = fit.coefficients(), fit.summary()["iterations"].to_list()
    assert min(cold) > 1
    assert fit.update(start=start.lazy()).summary()["iterations"].to_list() == [1, 1]
    assert fit.update(start=start.filter(wave=1)).summary()["iterations"].to_list() == [1, cold[1]]
    assert_same(fit.update(start={"x": 0.3, "Intercept": -2}).mean(), fit.mean(), 1e-7)


def test_chained_steps_have_the_same_groups(waves, world):
    sample, survey = waves[0].lazy(), World.design(waves[1])
    options = {"on": "z + g", "reference": world.totals}
    first = ipw(sample, survey)
    found = pn.calibrate(sample, "y", base_weights=first, over="wave", **options).mean().collect()
    for k in (1, 2):
        own = waves[0].filter(wave=k)
        step = ipw(own, World.design(waves[1].filter(wave=k)), over=None)
        expected = pn.calibrate(own, "y", base_weights=step, **options).mean()
        assert_same(found.filter(wave=k).drop("wave"), expected)
    for earlier, over in [(first, None), (first, "area"), (first.update(over=None), "wave")]:
        with pytest.raises(pn.OptionError, match="the same"):
            pn.calibrate(sample, "y", base_weights=earlier, over=over, **options)
    with pytest.raises(pn.OptionError, match="another frame"):
        pn.calibrate(sample.head(300), "y", base_weights=first, over="wave", **options)


def test_two_steps_may_have_equal_references(waves):
    sample, rows = waves[0], waves[1].drop("wave")
    first, survey = ipw(sample, World.design(rows)), World.design(rows)
    options = {"on": "z", "reference": survey}
    found = pn.calibrate(sample, "y", base_weights=first, over="wave", **options).mean()
    step = ipw(own := sample.filter(wave=2), survey, over=None)
    assert_same(found[1, 1:], pn.calibrate(own, "y", base_weights=step, **options).mean())


@pytest.mark.parametrize("kind", [World.design, lambda rows: pn.Population(rows, count="d")])
def test_a_shared_reference_is_encoded_once(waves, kind, monkeypatch):
    sample, reference, read = waves[0], kind(waves[1].drop("wave")), []
    apart = [ipw(sample.filter(wave=k), reference, over=None).mean(by="area") for k in (1, 2)]
    make = Scanner.__init__
    monkeypatch.setattr(Scanner, "__init__", lambda s, q, *a: read.append(q.side) or make(s, q, *a))
    fit = ipw(sample, reference)
    fit.mean()
    assert sorted(read) == ["reference", "sample", "sample"]
    assert_same(pickle.loads(pickle.dumps(fit)).mean(by="area"), by_wave(enumerate(apart)))


def test_an_entry_for_several_groups_is_split_among_them(waves):
    half = pl.when(pl.col("z") > 0).then(pl.lit("high")).otherwise(pl.lit("low")).alias("half")
    sample, rows = (frame.with_columns(half) for frame in waves)
    surveys = {
        k: pn.Survey(own, weights="d")
        for (k,), own in rows.partition_by("half", as_dict=True, include_key=False).items()
    }
    options = {"over": ["half", "wave"], "selection": "x"}
    expected = ipw(sample, pn.Survey(rows, weights="d"), **options).total()
    assert_same(ipw(sample, surveys, **options).total(), expected)


def test_references_of_other_types_are_not_cast(waves):
    sample, rows = waves
    own = {1: rows.with_columns(k=1), 2: rows.with_columns(k=0.5)}
    options = {"outcome": "x", "over": "wave"}
    fit = pn.mass_impute(
        sample, "y", reference={k: World.design(v) for k, v in own.items()}, **options
    )
    with pytest.raises(pn.InputError, match="type of 'k'"):
        fit.imputed()


def test_a_numeric_key_is_not_taken_for_the_amounts(poll):
    counts = pl.DataFrame({"sex": [*"fmfm"], "people": [500, 600, 900, 800], "wave": [1, 1, 2, 2]})
    options = {"on": "sex", "over": "wave"}
    for given in (counts, counts.lazy()):
        with pytest.raises(pn.OptionError, match="amounts 'total'"):
            pn.calibrate(poll, reference=pn.Totals(given), **options).summary()
    numbers = pl.DataFrame({"wave": [1, 2], "score": [5500.5, 8700.5]})
    totals = pn.Totals([counts.rename({"people": "total"}), numbers.lazy()])
    rows = pn.calibrate(poll, on="sex + score", reference=totals, over="wave").weights()
    found = rows.group_by("wave").agg(pl.sum("weight"), score=pl.col("weight").dot("score"))
    assert found.sort("wave").to_numpy() == pytest.approx(
        np.array([[1, 1100, 5500.5], [2, 1700, 8700.5]])
    )


PARTS = {("wave", "score"): {1: 0.6 * 5.0, 2: 0.4 * 5.2}}
JOINT = {("wave", "sex"): {1: {"f": 0.3, "m": 0.3}, 2: {"f": 0.1, "m": 0.3}}}
WITHIN = {("wave", "sex"): {1: {"f": 0.5, "m": 0.5}, 2: {"f": 0.25, "m": 0.75}}}
WAVES = {"wave": {1: 0.6, 2: 0.4}}


@pytest.mark.parametrize(
    "means",
    [
        WAVES | PARTS,
        JOINT | PARTS,
        WITHIN | {("wave", "score"): {1: 5.0, 2: 5.2}},
        [JOINT, pl.DataFrame({"wave": [1, 2], "score": [5.0, 5.2]})],
    ],
)
def test_a_number_by_group_among_shares(poll, means):
    fit = pn.calibrate(poll, on="score", reference=pn.Totals.from_means(means), over="wave")
    found = fit.weights().group_by("wave").agg(pl.col("weight").dot("score") / pl.len())
    assert found.sort("wave")["weight"].to_list() == pytest.approx([5.0, 5.2])


@pytest.mark.parametrize("means", [PARTS, WAVES | WITHIN | PARTS, JOINT | {"score": 5.1}])
def test_means_that_may_be_of_the_whole_are_refused(poll, means):
    with pytest.raises(pn.OptionError, match="dict of Totals by group"):
        pn.calibrate(poll, on="score", reference=pn.Totals.from_means(means), over="wave").weights()


@pytest.mark.parametrize("form", ["long", "lazy long", "frames"])
def test_an_alias_still_splits_the_totals(poll, totals_apart, form):
    totals = FORMS[form]()[0]
    found = rake(poll, totals, over=pl.col("wave").alias("round")).total()
    assert_same(found.rename({"round": "wave"}), totals_apart, 1e-7)
    for computed in (3 - pl.col("wave")).name.keep(), (pl.col("wave") * 2).alias("twice"):
        with pytest.raises(pn.OptionError, match="totals are not computed on"):
            rake(poll, totals, over=computed)


def test_an_expression_is_not_shared_in_silence(waves):
    sample, rows = waves
    cell, survey = pl.concat_str("flag", "wave").alias("cell"), World.design(rows.drop("wave"))
    with pytest.raises(pn.OptionError, match="all but 'wave'"):
        ipw(sample, survey, over=cell)
    assert "shared" in repr(ipw(sample.with_columns(cell), survey, over="cell"))
    assert "split" in repr(ipw(sample, survey, over=["flag", "wave"]))
    with pytest.warns(pn.NonprobWarning, match="'Wave' but none called 'wave'"):
        ipw(sample, World.design(rows.rename({"wave": "Wave"})), over=pl.col("wave").alias("k"))


def test_the_faults_of_an_entry_are_its_groups(waves, poll):
    sample, rows = waves
    fit = ipw(sample, {1: World.design(rows.drop("x")), 2: World.design(rows)}, on_failure="null")
    with pytest.warns(pn.NonprobWarning, match="wave=1: The reference has no column 'x'"):
        table = fit.table("party")
    assert "wave=2" in str(pn.wide(table)) and pn.wide(table)._repr_html_()
    with pytest.warns(pn.NonprobWarning, match="sum to 1"):
        unsized = pn.Totals(SHARES)
    fit = rake(poll, {1: pn.Totals.from_shares(SHARES), 2: unsized, 3: unsized})
    assert fit.warnings().select("wave", "kind").rows() == [(2, "unknown_size")]
