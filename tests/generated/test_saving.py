"""A loaded model gives its fit's values, whatever the terms, options, groups and types."""

import warnings

import polars as pl
import pytest
from hypothesis import given, note, reject
from hypothesis import strategies as st

import polars_nonprob as pn
from tests.generated.drawing import Choices, apply, examples, panics_as_failures
from tests.results.saved.support import assert_exact, reloaded
from tests.support import assert_same, make_world

WORLD = make_world(size=5000, survey_size=900)
NUMBERS = [
    "{a} * 3 + 1",
    "({a} - {b}).abs().sqrt()",
    "{a}.clip(-1, 0.5)",
    "({a} * {b}).tanh()",
    "pl.when({a} > 0.3).then({b}).otherwise({a} / 2)",
    "pl.max_horizontal({a}, {b}).round(1)",
    "{a}.cast(pl.Float32) * 0.1",
]
TERMS = [
    "'g'",
    "'flag'",
    "'C(flag)'",
    "'g * flag'",
    "'area:flag'",
    "'g:x'",
    "pn.spline('x', df=3, degree=2)",
    "({n}).alias('made')",
    "pn.interaction('flag', ({n}).alias('made'))",
    "pn.factor(col('z').bin_intervals([-0.4, 0.5], labels=False).alias('band'))",
    "col('area').is_in(['east', 'west']).alias('side')",
]
CALLS = {
    "ipw": ["selection={}, link='probit'", "selection={}, trim=pn.Trim(2, relative=True)"],
    "calibrate": [
        "on={}",
        "on={}, method='linear', base_weights=col('z').abs().fill_null(0) + 1",
        "on={}, method='logit', bounds=(0.01, 30)",
        "on={}, trim=pn.Trim(quantiles=(0.1, 0.9))",
    ],
    "doubly_robust": [
        "selection='x', outcome={}",
        "selection={}, outcome='g', method=pn.Classes()",
    ],
    "mass_impute": ["outcome={}"],
}
COMMON = ["", "case_weights='times'", "over='wave'", "over=col('wave') > 0, case_weights='times'"]
RETYPINGS = [
    "q",
    "q.with_columns(col('g', 'area').cast(pl.Categorical), col('flag').cast(pl.Boolean))",
    "q.with_columns(col('flag', 'wave').cast(pl.Float32), col('g').cast(pl.Enum(list('cba'))))",
]
AFTER = [
    "q",
    "q.reverse()",
    "q.filter(col('z') > 0)",
    "q.slice(7, 40).select(pl.last())",
    "q.select(pl.len())",
]


def number(choices, depth):
    if not depth:
        return f"col({choices.one('xz')!r})"
    a, b = (f"({number(choices, depth - 1)})" for _ in "ab")
    return choices.one(NUMBERS).format(a=a, b=b)


def frames(nulls):
    holes = [pl.when((pl.col("z") * k).sin() < 0.9).then(c) for k, c in ((50, "x"), (70, "g"))]
    return (
        frame.with_row_index()
        .with_columns(wave=pl.col("index") % 2, times=pl.col("index") % 5 // 2)
        .with_columns(holes if nulls != "error" else [])
        for frame in (WORLD.sample, WORLD.rows)
    )


@pytest.mark.parametrize("function", CALLS)
@examples(0.16)
@given(data=st.data())
def test_a_model_equals_its_fit(function, data, tmp_path_factory):
    choices = Choices(data, function)
    made = number(choices, choices.count(1, 2))
    terms = ", ".join(term.format(n=made) for term in choices.some(TERMS))
    nulls = choices.one(["error", "drop", "indicator"])
    own = choices.one(CALLS[function]).format(f"[{terms}]")
    call = f"pn.{function}(q, 'y', reference=survey, nulls={nulls!r}, {own}, {choices.one(COMMON)})"
    retyping, after = choices.one(RETYPINGS), choices.one(AFTER)
    note(f"{call}\nnew rows: {retyping}\nthen: {after}")
    sample, rows = frames(nulls)
    with warnings.catch_warnings(action="ignore"), panics_as_failures():
        fit = apply(call, sample, pn=pn, survey=pn.Survey(rows, weights="d"))
        try:
            balance = fit.balance().drop("total_difference")
        except (pn.InputError, pn.ConvergenceError):
            # These terms have no fit, so there is nothing to save.
            reject()
        model = reloaded(fit, tmp_path_factory.mktemp("generated"))
        assert_same(model.drift(apply(retyping, sample)).select(balance.columns), balance, 1e-7)
        pairs = []
        if function != "mass_impute":
            pairs.append((model.weights, sample, fit.weights()))
        if function != "calibrate":
            pairs.append((model.predict, rows, fit.predict(rows)))
        for result, frame, expected in pairs:
            found = result(apply(retyping, frame.lazy()))
            assert_exact(apply(after, found), apply(after, apply(retyping, expected.lazy())))
