"""A table's cells and letters are those of proportion(), mean() and contrast()."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from distributed import Client
from scipy.stats import false_discovery_control

import polars_nonprob as pn
from polars_nonprob.data.table import Table
from polars_nonprob.inference.tables import cells as cell_module
from polars_nonprob.inference.tables import tabulation
from tests.catalogue import CATALOGUE, make_case
from tests.results.tables.support import (
    NUMBERS,
    assert_close,
    cells,
    letters_of,
    poll,
    quietly,
    raked,
    significant,
)
from tests.support import PLAIN, TERMS, assert_same, make_world

TARGETS = ["y", "skewed", "rare", "coded", "spent"]


@cache
def hard():
    """A world with clusters, skips, targets of awkward shapes, and small columns."""
    world, rng = make_world(size=5000, survey_size=400), np.random.default_rng(1)
    n = world.sample.height
    sample = world.sample.with_columns(
        party=pl.when(pl.Series(rng.random(n) > 0.15)).then("party"),
        skewed=pl.when(pl.col("z") > -1).then(pl.col("y").exp()),
        rare=(pl.col("y") > 4.6).cast(pl.Int64),
        coded=3 + 2 * pl.col("binary"),
        spent=(pl.col("y") - 3.8).clip(0),
        small=pl.Series(rng.choice(list("pqrs"), n, p=[0.015, 0.05, 0.235, 0.7])),
        home=pl.Series(rng.integers(n // 3, size=n)),
        town=pl.col("y").rank("ordinal") * 14 // (n + 1),
        times=pl.Series(rng.integers(1, 4, size=n)),
        given=pl.Series(rng.lognormal(2, 1, n)) * (rng.random(n) > 0.03),
    )
    return world, sample


def fitted(kind, **options):
    world, sample = hard()
    options = {"target": TARGETS, "target_nulls": "skip"} | options
    if kind == "weighted":
        return pn.weighted(sample, weights="given", **options)
    options = {"reference": world.survey} | options
    if kind == "ipw":
        return pn.ipw(sample, selection=TERMS, **options)
    return pn.calibrate(sample, on=TERMS, **options)


DESIGNS = {
    "raking to a survey": ("calibrate", {}),
    "plain sandwich": ("calibrate", {"variance": PLAIN}),
    "totals and case weights": ("calibrate", {"reference": "totals", "case_weights": "times"}),
    "a calibrated survey": ("calibrate", {"reference": "calibrated"}),
    "households": ("calibrate", {"clusters": "home"}),
    "few clusters": ("ipw", {"clusters": "town", "case_weights": "times"}),
    "trimmed": ("calibrate", {"trim": pn.Trim(1.6, relative=True)}),
    "known size": ("ipw", {"pop_size": 5000}),
    "a weighted file": ("weighted", {}),
    "strata": ("weighted", {"strata": "area", "pop_size": 6000}),
    "strata and clusters": ("weighted", {"strata": "area", "clusters": "town"}),
    "bootstrap": ("ipw", {"clusters": "home", "variance": pn.Bootstrap(12), "trim": 25}),
    "jackknife": ("calibrate", {"clusters": "town", "variance": pn.Jackknife(14)}),
    "mini-bootstrap": ("ipw", {"clusters": "home", "variance": pn.MiniBootstrap(12)}),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_cells_and_letters_are_those_of_the_other_results(design):
    kind, options = DESIGNS[design]
    if "reference" in options:
        world = hard()[0]
        calibrated = pn.Survey(world.rows, weights="d", clusters="psu", calibrated="area + z")
        options = options | {"reference": world.totals if "case_weights" in options else calibrated}
    with quietly():
        fit = fitted(kind, **options)
        table = fit.table(["party", *TARGETS], by=["small", "g"], level=0.8)
        for banner, by in (("Total", None), ("small", "small"), ("g", "g")):
            shares = fit.proportion("party", by=by, level=0.8, details=True)
            assert_close(cells(table, "party", banner), shares)
            means = fit.mean(by=by, level=0.8, details=True)
            for target in TARGETS:
                assert_close(cells(table, target, banner), means.filter(target=target))
        for by in ("small", "g"):
            contrasts = fit.contrast(by, all_pairs=True, level=0.8)
            for target in TARGETS:
                expected = significant(contrasts.filter(target=target), by)
                assert letters_of(table, target, "mean", by) == expected
    assert table["higher_than"].str.len_chars().sum() > 0


@pytest.mark.parametrize("clusters", [None, "home"])
def test_a_base_is_a_domain(clusters):
    base = (pl.col("z") > 0).alias("inside")
    with quietly():
        fit = fitted("ipw", clusters=clusters, pop_size=5000)
        table = fit.table("y", by="g", base=base)
        for banner, by in (("Total", [base]), ("g", [base, "g"])):
            expected = fit.mean(by=by, details=True).filter("inside", target="y")
            assert_close(cells(table, "y", banner), expected, 1e-4)


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_estimator_tabulates_what_it_estimates(name):
    case, high = make_case(name), (pl.col("y") > 2.5).alias("high")
    with quietly():
        fit = case.fit()
        table = fit.table(["y", high], by="area")
        assert_close(cells(table, "y", "area"), fit.mean(by="area", details=True), 1e-6)
        assert_close(cells(table, "high"), fit.proportion(high, details=True), 1e-6)
        if "sample" not in fit._analysis.estimator.sides or name == "doubly_robust":
            table = fit.table("y", by="area", level=0.5)
            contrasts = fit.contrast("area", all_pairs=True, level=0.5)
            assert letters_of(table, "y", "mean", "area") == significant(contrasts, "area")


def test_a_model_gives_nets_choices_and_answers_that_nobody_gave():
    world, sample = hard()
    answers = pl.Enum(["right", "nobody", "middle", "left"])
    sample = sample.with_columns(pl.col("party").cast(answers), other=pl.col("flag") * 0)
    fit = pn.doubly_robust(sample, "y", selection=TERMS, outcome=TERMS, reference=world.survey)
    questions = ["party", pn.net("party", {"ends": ["left", "right"]})]
    questions.append(pn.multiple(["binary", "other"], selected=1, name="both"))
    base = (pl.col("z") > 0).alias("inside")
    with pytest.warns(pn.NonprobWarning, match="rows skipped 'party'"):
        table = fit.table(questions, by="area", base=base).filter(banner="area")
    found = {key: own for (key,), own in table.group_by("answer")}
    shares = fit.proportion("party", by=[base, "area"], details=True).filter("inside")
    for level in ("left", "middle", "right"):
        assert_close(found[level], shares.filter(level=level))
    np.testing.assert_allclose(found["ends"]["estimate"], 1 - found["middle"]["estimate"])
    chosen = fit.proportion("binary", by=[base, "area"], details=True).filter("inside", level=1)
    assert_close(found["binary"], chosen)
    for nobody in (found["nobody"], found["other"]):
        assert (nobody["estimate"] == 0).all()
        assert nobody["ci_upper"].is_between(0.02, 0.2).all()


def test_a_model_warns_that_it_imputes_a_routed_question_unless_that_has_its_base():
    world, asked = hard()[0], pl.col("x") > 0
    sample = world.sample.with_columns(routed=pl.when(asked).then("y"))
    fit = pn.doubly_robust(sample, "y", selection=TERMS, outcome=TERMS, reference=world.survey)
    with pytest.warns(pn.NonprobWarning) as caught:
        fit.table("routed", by=asked)
    assert [own.message.kind for own in caught] == ["imputed_skips", "empty_domain"]
    expected = fit.mean(by=asked).filter("x")["estimate"][0]
    assert fit.table("routed", base=asked)["estimate"][0] == pytest.approx(expected, rel=0.01)


def test_a_banner_that_the_reference_lacks_gets_the_weights_alone():
    world, sample = hard()
    options = {"selection": TERMS, "reference": world.survey}
    robust, alone = (
        pn.doubly_robust(sample, "y", outcome=TERMS, **options),
        pn.ipw(sample, "y", **options),
    )
    with pytest.warns(
        pn.NonprobWarning, match="no rows with 'small', so their tables use the weights"
    ):
        table = robust.table("y", by=["small", "area"])
    assert_close(cells(table, "y", "small"), alone.mean(by="small", details=True))
    assert_close(cells(table, "y", "area"), robust.mean(by="area", details=True))
    assert table["letter"].to_list() == [None, *"ABCDEFGH"]
    with pytest.warns(pn.NonprobWarning, match="weights alone"):
        assert_same(robust.test("party", "small"), alone.test("party", "small"))
    imputed = pn.mass_impute(sample, "y", outcome=TERMS, reference=world.survey)
    with pytest.raises(pn.InputError, match="reference has no column 'small'"):
        imputed.table("y", by="small")


def test_replicates_of_rows_agree_with_the_sandwich():
    questions = ["vote", "spend"]
    expected = raked().table(questions, by="sex")
    found = raked(variance=pn.Bootstrap(300)).table(questions, by="sex")
    np.testing.assert_allclose(found["estimate"], expected["estimate"])
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.15)


def test_letters_follow_the_corrections_of_the_contrasts_p_values():
    rng = np.random.default_rng(3)
    group = rng.integers(8, size=900)
    frame = poll().with_columns(
        group=pl.Series(group).cast(pl.String),
        mean=pl.Series(rng.normal(0.09 * group)),
        share=pl.Series(rng.random(900) < 0.15 + 0.045 * group).cast(pl.Int64),
    )
    fit, counts = raked(frame, ["mean", "share"]), []
    contrasts = fit.contrast("group", all_pairs=True, details=True)
    for adjust in (None, "fdr", "holm", "bonferroni"):
        table, count = fit.table(["mean", "share"], by=["sex", "group"], adjust=adjust), 0
        for target in ("mean", "share"):
            own = contrasts.filter(target=target).sort("p_value")
            p = own["p_value"].to_numpy()
            adjusted = {
                None: p,
                "fdr": false_discovery_control(p),
                "holm": np.maximum.accumulate(p * np.arange(28, 0, -1)),
                "bonferroni": 28 * p,
            }[adjust]
            expected = significant(own, "group", pl.Series(adjusted < 0.05))
            assert letters_of(table, target, "mean", "group") == expected
            count += len(expected)
        counts.append(count)
    assert counts[0] > counts[1] > counts[2] >= counts[3] > 0


def test_holm_goes_beyond_bonferroni_and_stops_at_its_first_failure():
    p = np.array([[0.001, 0.02, 0.04, np.nan], [0.001, 0.03, 0.04, np.nan]]).T
    found = {
        k: tabulation.rejected(p, 0.05, k).sum(axis=0).tolist()
        for k in ("holm", "bonferroni", "fdr")
    }
    assert found == {"holm": [3, 1], "bonferroni": [1, 1], "fdr": [3, 3]}


def test_what_the_weights_fix_gets_no_letter_from_rounding():
    even = {("sex", "age"): {(s, a): 1 / 6 for s in "fm" for a in ("18-34", "35-54", "55+")}}
    reference = pn.Totals.from_shares(even, size=1e6)
    table = pn.calibrate(poll(), "score", on="sex:age", reference=reference).table("sex", by="age")
    np.testing.assert_allclose(table["estimate"], 0.5)
    assert set(table["higher_than"]) == {""}


def test_a_column_far_from_the_others_loses_no_digits():
    far = pl.col("score") + 1e9 * (pl.col("sex") == "f")
    fit = raked(poll().with_columns(far=far))
    table = fit.table(["score", "far"], by="sex").filter(banner="sex")
    near, far = (table.filter(question=name)["se"] for name in ("score", "far"))
    np.testing.assert_allclose(far, near, rtol=1e-5)


@cache
def long_poll():
    """Rows in three chunks, most of them distinct, with runs that share all their columns."""
    rng = np.random.default_rng(5)
    frame = poll().sample(70_000, with_replacement=True, seed=1)
    return frame.with_columns(
        score=pl.col("score") + rng.standard_normal(70_000),
        household=pl.Series(rng.integers(20_000, size=70_000)),
        rare=pl.Series(rng.choice(["few", "many"], 70_000, p=[0.0003, 0.9997])),
    )


@pytest.mark.parametrize("clusters", [None, "household"])
def test_many_rows_and_little_room_change_nothing(clusters, monkeypatch):
    fit, by = raked(long_poll(), clusters=clusters), ["education", "rare", "sex"]
    table = fit.table(["vote", "score"], by=by)
    assert_close(
        cells(table, "vote", "rare"), fit.proportion("vote", by="rare", details=True), 1e-3
    )
    assert_close(cells(table, "score", "sex"), fit.mean(by="sex", details=True), 1e-6)
    monkeypatch.setattr(tabulation, "room", lambda: 1.0)
    monkeypatch.setattr(cell_module, "room", lambda: 8e6)
    assert_same(fit.table(["vote", "score"], by=by), table)


@pytest.mark.parametrize("clusters", [None, "household"])
def test_the_number_of_passes_does_not_grow(clusters, monkeypatch):
    questions = [pl.col(c).alias(f"{c}{k}") for k in range(9) for c in ("vote", "spend", "age")]
    fit, passes, run = raked(clusters=clusters), [], Table.map
    fit.table(questions[:2], by="education")
    monkeypatch.setattr(Table, "map", lambda *given: passes.append(1) or run(*given))
    fit.table(questions[:2], by="education")
    few = len(passes)
    fit.table(questions, by=["education", "sex", "age", "region", "wave"])
    assert len(passes) == 2 * few <= 24


def test_a_cluster_gives_the_same_results():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(
        host="127.0.0.1", protocol="tcp", processes=False, silence_logs=50, **options
    ) as client:
        for clusters in (None, "household"):
            found, expected = (raked(clusters=clusters, engine=e) for e in (client, None))
            for result in (
                lambda fit: fit.table(["vote", "spend"], by="education", base=pl.col("wave") == 1),
                lambda fit: fit.regress("spend", "education"),
                lambda fit: fit.test("vote", "sex"),
            ):
                assert_same(result(found), result(expected), 1e-7)


def test_without_a_variance_there_are_estimates_alone():
    table = raked(variance=None).table("vote", by="sex")
    kept = ["estimate", "n", "effective_n"]
    assert_same(table.select(kept), raked().table("vote", by="sex").select(kept))
    unknown = [name for name in NUMBERS if name not in kept] + ["letter", "higher_than"]
    assert table.select(unknown).null_count().row(0) == (9,) * 5


def test_details_add_the_weighted_base():
    world, sample = hard()
    options = {"outcome": TERMS, "reference": world.survey}
    with quietly():
        robust = pn.doubly_robust(sample, "y", selection=TERMS, **options)
        table = robust.table("party", by=["g", "small"], details=True).filter(answer="left")
        imputed = pn.mass_impute(sample, "y", **options).table("y", details=True)
    rows = robust.weights(scale="mean").drop_nulls("party")
    sums = [rows.group_by(by).agg(pl.sum("weight")).sort(by)["weight"] for by in ("g", "small")]
    np.testing.assert_allclose(table["weighted_n"], [sums[0].sum(), *sums[0], *sums[1]])
    assert f"Weighted base   {sums[0].sum():.0f}" in str(pn.wide(table))
    assert imputed["weighted_n"].to_list() == [None]
