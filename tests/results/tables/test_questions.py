"""The kinds of question, banner and base, and bad ones."""

import datetime as dt
import pickle

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_nonprob as pn
from tests.results.tables.support import NUMBERS, assert_close, cells, poll, raked
from tests.support import Watched, assert_same

VOTE, ROW = pl.col("vote"), pl.int_range(pl.len())


def test_the_poll_by_education():
    table = raked().table("vote", by="education")
    assert table.columns == [
        "question",
        "answer",
        "banner",
        "column",
        *NUMBERS,
        "letter",
        "higher_than",
    ]
    green = table.filter(answer="green")
    assert green.select("banner", "column", "n", "letter", "higher_than").rows() == [
        ("Total", "Total", 840, None, ""),
        ("education", "degree", 449, "A", "C"),
        ("education", "refused", 45, "B", ""),
        ("education", "school", 346, "C", ""),
    ]
    expected = [0.353597213, 0.411270809, 0.318412670, 0.284230118]
    np.testing.assert_allclose(green["estimate"], expected, atol=1e-7)
    np.testing.assert_allclose(green["se"], [0.01696, 0.02437, 0.07480, 0.02660], rtol=0.01)
    np.testing.assert_allclose(green["effective_n"][1:], [364.367, 38.189, 279.659], atol=1e-3)


def test_enums_keep_their_order_and_show_answers_that_nobody_gave():
    order = ["red", "purple", "green", "blue"]
    frame = poll().cast({"vote": pl.Enum(order), "sex": pl.Enum(["x", "m", "f"])})
    table = raked(frame).table(["vote", pl.lit(False).alias("never")], by="sex")
    assert table["answer"].unique(maintain_order=True).to_list() == [*order, "false", "true"]
    assert table["column"].unique(maintain_order=True).to_list() == ["Total", "m", "f"]
    for nobody in (table.filter(answer="purple"), table.filter(answer="true")):
        assert nobody.select("estimate", "se", "ci_lower").rows() == [(0, 0, 0)] * 3
        assert nobody["ci_upper"].is_between(0.003, 0.02).all()
    expected = raked().table("vote", by="sex").filter(answer="red").sort("column")
    assert_close(table.filter(answer="red").sort("column"), expected)


def test_types_decide_between_shares_and_means_unless_told():
    frame = poll().with_columns(
        owner=pl.col("spend").is_not_null(),
        day=dt.date(2026, 1, 1) + pl.duration(days="wave"),
        code=pl.col("region").cast(pl.Float32),
    )
    questions = [
        "region",
        pn.factor("region"),
        "owner",
        pn.number("owner"),
        "day",
        pn.factor("code"),
    ]
    table = raked(frame).table(questions)
    assert table["answer"].to_list() == [
        *("mean", "1", "2", "3", "4", "false", "true", "mean", "2026-01-02", "2026-01-03"),
        *("1", "2", "3", "4"),
    ]
    np.testing.assert_allclose(table["estimate"][:5], [2.51, 0.22, 0.26, 0.31, 0.21])
    assert_close(table[6], table[7])
    assert raked().table(cs.string())["question"].n_unique() == 4


def test_a_net_is_the_share_of_its_answers():
    fit = raked()
    nets = pn.net("vote", {"warm": ["red", "green"], "cool": ["blue", "green"], "green": "green"})
    table = fit.table(["vote", nets], by="education")
    assert table["question"].unique(maintain_order=True).to_list() == ["vote", "vote (nets)"]
    expected = fit.table(VOTE.is_in(["blue", "green"]), by="education").filter(answer="true")
    assert_close(table.filter(answer="cool"), expected)
    for dtype in (pl.Float64, pl.String):
        codes = pn.net(pl.col("region").cast(dtype), {"south": np.array([3, 4])}, name="where")
        assert fit.table(codes).row(0)[:5] == (
            "where",
            "south",
            "Total",
            "Total",
            pytest.approx(0.52),
        )


@pytest.mark.parametrize(
    ("yes", "no", "selected"),
    [
        (1, 0, 1),
        (1.0, 0.0, True),
        ("Yes", "No", True),
        (True, False, 1),
        ("on", "off", "on"),
        (1, 2, 1),
    ],
)
def test_multiple_choice_has_the_base_of_all_who_were_asked(yes, no, selected):
    asked = pl.col("wave") == 1
    choices = {"tv": pl.col("score") > 5, "radio": pl.col("sex") == "f", "none": pl.lit(False)}
    coded = {
        f"media_{name}": pl.when(asked).then(pl.when(own).then(pl.lit(yes)).otherwise(pl.lit(no)))
        for name, own in choices.items()
    }
    fit = raked(poll().with_columns(**coded))
    table = fit.table(pn.multiple(cs.starts_with("media"), selected=selected), by="age")
    assert set(table["question"]) == {"media"}
    for name, own in choices.items():
        expected = fit.table(own.alias("x"), by="age", base=asked).filter(answer="true")
        assert_close(table.filter(answer=f"media_{name}"), expected)


def test_ticks_and_nulls_count_among_those_who_ticked_any():
    ticks = {
        "a": pl.when(pl.col("score") > 5).then(1),
        "b": pl.when(VOTE == "red").then(1),
        "c": None,
    }
    fit = raked(poll().with_columns(**ticks))
    table = fit.table(pn.multiple(["a", "b", "c"], selected=1, name="ticks"))
    base = pl.col("a").is_not_null() | pl.col("b").is_not_null()
    expected = fit.table(pl.col("a", "b", "c").is_not_null(), base=base).filter(answer="true")
    assert_close(table, expected)


def test_doubtful_codings_of_multiple_choice_are_named():
    frame = poll().with_columns(a=pl.col("score") > 5, b=VOTE == "red", c=pl.col("sex"))
    with pytest.warns(pn.NonprobWarning, match="In 60 rows, only some columns of 'a, b' are null"):
        table = raked(frame).table(pn.multiple(["a", "b"]))
    assert table["n"].to_list() == [900, 900]
    assert raked(frame).table(["a", "b"])["n"].to_list() == [900, 900, 840, 840]
    codes = [(pl.col("region") == k).cast(pl.Int8).mul(k).alias(f"in{k}") for k in (1, 2)]
    with pytest.warns(pn.NonprobWarning, match="the column 'in2' has '0', '2'"):
        raked().table(pn.multiple(codes, selected=1))
    with pytest.warns(pn.NonprobWarning, match="the column 'c' has 'f', 'm'"):
        raked(frame).table(pn.multiple(["a", "c"]))
    assert raked(frame).table(pn.multiple(["a", "c"], selected=[True, "f"]))["estimate"][
        1
    ] == pytest.approx(0.51)


def test_nulls_are_a_column_of_a_banner_and_outside_a_base():
    fit = raked()
    table = fit.table("score", by="vote")
    assert table.select("column", "n").row(-1) == ("(missing)", 60)
    red = fit.table("score", base=VOTE == "red")
    assert_close(red, table.filter(column="red"))
    words = pl.when(VOTE == "red").then(pl.lit("Yes")).otherwise(pl.lit("no"))
    assert_same(fit.table("score", base=words), red)


def test_a_base_may_rule_out_a_column_and_letters_stay():
    table = raked().table("vote", by=["sex", "age"], base=pl.col("sex") == "m").filter(answer="red")
    assert table["letter"].to_list() == [None, *"ABCDE"]
    assert table.select("estimate", "n", "effective_n", "higher_than").row(1) == (None, 0, 0, "")


def test_letters_run_on_past_z():
    table = raked().table("score", by=[(ROW % 25).alias("many"), "education"])
    assert table.select("letter", "higher_than").rows()[-3:] == [
        ("Z", "AB"),
        ("AA", ""),
        ("AB", ""),
    ]


@pytest.mark.parametrize(
    ("question", "answers"),
    [
        (pl.lit(None).alias("q"), ["(no answers)"]),
        (pl.lit(None, pl.String).alias("q"), ["(no answers)"]),
        (pl.lit(float("nan")).alias("q"), ["mean"]),
        (pl.lit(None, pl.Enum(["a", "b"])).alias("q"), ["a", "b"]),
        (pn.net(pl.lit(None, pl.String), {"net": ["a"]}, name="q"), ["net"]),
        (pn.multiple([pl.lit(None, pl.Int8).alias("a")], name="q"), ["a"]),
    ],
)
def test_a_question_without_answers_is_a_marked_empty_table(question, answers):
    with pytest.warns(pn.NonprobWarning, match="Nobody answered 'q'"):
        table = raked().table([question, "vote"], by="sex")
    empty = table.filter(question="q")
    assert empty["answer"].unique(maintain_order=True).to_list() == answers
    assert set(empty.select("estimate", "se", "n").rows()) == {(None, None, 0)}
    assert_same(table.filter(question="vote"), raked().table("vote", by="sex"))


@pytest.mark.parametrize("options", [{}, {"clusters": "household"}, {"variance": pn.Bootstrap(5)}])
def test_an_empty_base_is_a_marked_empty_table(options):
    with pytest.warns(pn.NonprobWarning, match="Nobody in the base answered 'vote', 'score'"):
        table = raked(**options).table(["vote", "score"], by="sex", base=pl.col("wave") > 5)
    assert set(table.select("estimate", "n").rows()) == {(None, 0)}
    with pytest.warns(pn.NonprobWarning, match="Nobody answered"):
        assert raked(**options).table(pl.lit(None, pl.Int8))["n"].to_list() == [0]


@pytest.mark.parametrize(("clusters", "first"), [(None, ROW == 0), ("household", ROW < 3)])
def test_one_row_or_cluster_has_no_interval_and_no_letter(clusters, first):
    with pytest.warns(
        pn.NonprobWarning, match="single row or cluster answered 'score where first=true'"
    ):
        table = raked(clusters=clusters).table("score", by=first.alias("first"))
    assert table["se"].is_null().to_list() == [False, False, True]
    assert table["estimate"].null_count() == 0
    assert set(table["higher_than"]) == {""}


def test_codes_for_missing_answers_and_hopeless_skew_are_named():
    with pytest.warns(pn.NonprobWarning, match="'spend' is 9999"):
        raked().table(pl.col("spend").fill_null(9999))
    tail = pl.when(ROW == 7).then(1e6).otherwise("score").alias("tail")
    with pytest.warns(pn.NonprobWarning, match="rare values decide these means.*education=refused"):
        raked().table(tail, by="education")


IDS = ROW.alias("id")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"questions": IDS.cast(pl.String) + "x"}, "'id' has 900 different values.*If it is an id"),
        ({"questions": pl.when(ROW < 90).then(IDS.cast(pl.String) + "x")}, "90 different values"),
        ({"questions": IDS + 1001}, "numbers the rows from 1,001 to 1,900"),
        (
            {"questions": (IDS / 7).cast(pl.String).str.replace(r"\.", ",")},
            "numbers stored as text",
        ),
        ({"questions": "vote", "by": "household"}, "300 different values.*a banner may have 100"),
        ({"questions": pn.number("vote")}, "is text"),
        ({"questions": pn.net("vote", {"x": ["Red"]})}, "names 'Red'.*differ only by case"),
        ({"questions": pn.net("region", {"x": [4, 5]})}, "names 5, which 'region' does not have"),
        ({"questions": pn.multiple(["sex", "age"], selected=1)}, "selected=1 is in no column"),
        ({"questions": "vote", "base": "region"}, "base must be true or false"),
        ({"questions": pl.col("score") / 0}, "infinite"),
    ],
)
def test_what_only_the_rows_show_fails_at_collect(arguments, message):
    table = raked(poll().lazy()).table(**arguments)
    with pytest.raises(pn.InputError, match=message):
        table.collect()


def test_the_remedies_for_ids_and_absent_answers_work():
    fit = raked()
    assert fit.table(pn.number(IDS)).height == 1
    assert (
        fit.table("score", by=pl.col("household").bin_intervals([30, 60], labels=False)).height == 4
    )
    listed = pl.col("region").cast(pl.String).cast(pl.Enum(list("12345")))
    assert fit.table(pn.net(listed, {"x": [4, 5]}))["estimate"][0] == pytest.approx(0.21)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.table("votes"), "no column 'votes'. Did you mean 'vote'"),
        (lambda fit: fit.table([]), "names no column"),
        (lambda fit: fit.table({"vote"}), "not set"),
        (lambda fit: fit.table(["vote", "vote"]), "more than once"),
        (lambda fit: fit.table(pn.spline("score")), "no spline"),
        (lambda fit: fit.table("vote", by=["sex", "sex"]), "more than once"),
        (
            lambda fit: fit.table("vote", by=pl.col("sex").alias("Total")),
            "name of the first banner",
        ),
        (lambda fit: fit.table("vote", base=[VOTE == "red"]), "one condition"),
        (lambda fit: fit.table("vote", level=95), "level=95"),
        (lambda fit: fit.table("vote", by="sex", adjust="bh"), "adjust='bh' is not one of"),
        (lambda fit: fit.table("vote", adjust="holm"), "does not apply without by="),
        (
            lambda fit: fit.update(variance=None).table("vote", by="sex", adjust="fdr"),
            "variance=None",
        ),
        (lambda fit: fit.table(pn.multiple([])), "names no column"),
        (lambda fit: fit.table(pn.multiple(["sex", "sex"])), "more than once"),
        (lambda fit: pn.multiple("sex", selected=None), "has a null"),
        (lambda fit: pn.net("vote", ["red"]), "must be a dict"),
        (lambda fit: pn.net("vote", {"x": []}), "has no value"),
        (lambda fit: pn.net("vote", {"x": VOTE == "red"}), "takes values"),
        (lambda fit: fit.test(pn.net("vote", {"x": "red"}), "sex"), "one factor or number"),
        (lambda fit: fit.test("vote", "vote"), "itself"),
        (lambda fit: fit.test("vote", []), "needs by="),
        (lambda fit: fit.update(variance=None).test("vote", "sex"), "needs a variance"),
        (lambda fit: fit.update(variance=None).covariance(), "needs a variance"),
        (lambda fit: fit.update(target=None).covariance(), "needs a target"),
        (lambda fit: fit.regress("score", "sex", family="logit"), "family='logit'"),
        (lambda fit: fit.regress("score", "sex + score"), "includes the target"),
    ],
)
def test_what_the_schema_shows_fails_at_the_call(call, message):
    source = Watched(poll())
    with pytest.raises(pn.NonprobError, match=message):
        call(raked(source.frame))
    assert not source.reads


RESULTS = {
    "table": lambda fit: fit.table(["vote", "spend", "age"], by=["sex", "education"]),
    "test": lambda fit: fit.test("vote", "education"),
    "regress": lambda fit: fit.regress("spend", "education + sex"),
    "covariance": lambda fit: fit.covariance(by="education"),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_lazy_result_reads_once_more_and_survives_a_pickle(name):
    source, fit = Watched(poll()), raked()
    lazy, expected = RESULTS[name](raked(source.frame)), RESULTS[name](fit)
    assert lazy.collect_schema() == expected.schema and not source.reads
    assert_same(lazy.collect(), expected)
    assert len(source.reads) <= 2
    assert_same(RESULTS[name](pickle.loads(pickle.dumps(fit))), expected)


@pytest.mark.parametrize("name", RESULTS)
def test_order_frequencies_and_an_unknown_size_change_nothing(name):
    twice = pl.concat([poll(), poll().filter(wave=2)]).sample(fraction=1, shuffle=True, seed=1)
    expected = RESULTS[name](raked(poll(), case_weights="wave", size=1e13))
    assert_same(RESULTS[name](raked(twice, size=None)), expected, 1e-6)


def test_names_are_only_text():
    names = {"vote": "^.*$", "education": "question", "spend": "*"}
    fit = raked(poll().rename(names), target=None)
    table = fit.table(["^.*$", "*", pn.net("^.*$", {"": "red"})], by="question")
    expected = raked().table(["vote", "spend", pn.net("vote", {"": "red"})], by="education")
    assert_close(table, expected)
    assert cells(table, "*", "question").height == 3
    assert_same(fit.test("^.*$", "question"), raked().test("vote", "education"))


@pytest.mark.parametrize("values", [["web", "tv", "radio"], [10, 9, 2], [10.0, 9.5, 2.0]])
def test_mentions_count_each_value_in_any_column(values):
    first = pl.col("region").replace_strict([1, 2, 3], values, default=None)
    second = pl.when(pl.col("region") < 4, pl.col("wave") == 2).then(pl.lit(values[2]))
    frame = poll().with_columns(m1=first, m2=second)
    frame = frame.with_columns(all=pl.when(pl.col("region") < 4).then(pl.concat_list("m1", "m2")))
    fit = raked(frame)
    table = fit.table(pn.multiple(["m1", "m2"], mentions=True, name="all"), by="sex")
    labels = [f"{value:g}" if not isinstance(value, str) else value for value in sorted(values)]
    assert table["answer"].unique(maintain_order=True).to_list() == labels
    for value, label in zip(sorted(values), labels, strict=True):
        expected = fit.table(pl.col("all").list.contains(value), by="sex").filter(answer="true")
        assert_close(table.filter(answer=label), expected)
    assert_same(fit.table("all", by="sex"), table)
    assert_same(fit.table(pn.multiple("all", mentions=True), by="sex"), table)
    with pytest.warns(pn.NonprobWarning, match="Every value .* is selected.*mentions=True"):
        fit.table(pn.multiple(["m1", "m2"], selected=values))


def test_a_list_keeps_its_enum_and_an_empty_one_is_an_answer():
    lists = pl.Series([["b"], [], None] * 300, dtype=pl.List(pl.Enum(["c", "b"])))
    table = raked(poll().with_columns(q=lists)).table("q")
    assert table.select("answer", "n").rows() == [("c", 600), ("b", 600)]
    assert table["estimate"].to_list() == pytest.approx([0, 0.5], abs=0.03)


def test_numeric_marks_other_than_0_and_1_are_not_guessed():
    fit, high = raked(), (pl.col("score") > 5).cast(pl.Int64).alias("high")
    with pytest.raises(pn.InputError, match="have '1', '2', so True does not say"):
        fit.table(pn.multiple([high + 1]))
    refused = pl.when(pl.col("wave") == 1).then(high).otherwise(-99)
    with pytest.warns(pn.NonprobWarning, match=r"\.replace\(\[-99\], None\)"):
        fit.table(pn.multiple([refused], selected=1))
    assert (
        fit.table(pn.multiple([refused.replace([-99], None)]))["n"][0]
        == poll().filter(wave=1).height
    )


def test_a_range_may_have_codes_that_nobody_gave():
    table = raked().table(pn.net("region", {"low": range(3), "none": range(7, 9)}))
    assert table["estimate"].to_list() == pytest.approx([0.48, 0])
    with pytest.raises(pn.InputError, match="does not have"):
        raked().table(pn.net("vote", {"low": range(3)}))


def test_labels_stay_apart():
    question = "Thinking about the last twelve months, " * 3
    with pytest.warns(pn.NonprobWarning, match=r"about the l\.\.\. where sex=f'"):
        raked().table(pl.when(pl.col("sex") == "m").then("vote").alias(question), by="sex")
    with pytest.raises(pn.OptionError, match="names 'score' more than once"):
        raked().table(["score", pl.col("score") > 3])
    table = raked().table("score", by=VOTE.replace({"red": "(missing)", "blue": " "}))
    assert pn.wide(table).frame.columns[3:] == [
        f"vote: {label}" for label in ('" "', "(missing)", "green", "(null)")
    ]
