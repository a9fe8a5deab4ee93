"""Terms past the limits are refused before the work is done, which is counted and not timed."""

import sys
from functools import reduce

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_nonprob as pn
from polars_nonprob.data import layout, variables
from tests.catalogue import ESTIMATORS
from tests.support import assert_same

NAMES = [f"v{k}" for k in range(5200)]
WIDE = pl.DataFrame(np.zeros((2, len(NAMES) + 1)), schema=[*NAMES, "y"])
PRODUCT = f"({'*'.join(NAMES[:11])})"
SUMS = [f"({'+'.join(NAMES[k : k + 70])})" for k in range(0, 700, 70)]
COLUMNS, STEPS = "more than 5,000 model columns", "steps to expand"


class Lines:
    """Counts the lines of the package that run, and fails past `most`."""

    def __init__(self, most):
        self.left = most

    def _trace(self, frame, event, _):
        if "polars_nonprob" not in frame.f_code.co_filename:
            return None
        self.left -= event == "line"
        assert self.left > 0, "too much work"
        return self._trace

    def __enter__(self):
        self.before = sys.gettrace()
        sys.settrace(self._trace)

    def __exit__(self, *_):
        sys.settrace(self.before)


def call(terms, frame=WIDE):
    return pn.mass_impute(frame, "y", outcome=terms, reference=pn.Population(frame))


def nested(times, combine):
    return reduce(lambda term, _: combine(term), range(times), pn.interaction("v0"))


PAST = {
    "long product": ("*".join(NAMES[:60]), COLUMNS),
    "cross of sums": (":".join(SUMS), COLUMNS),
    "subtraction": (f"{'*'.join(NAMES[:40])} - {'*'.join(NAMES[:40])}", COLUMNS),
    "repeated subtraction": (f"v0 {f'+{PRODUCT}-{PRODUCT}' * 120}", STEPS),
    "powers": (":".join([PRODUCT] * 200), STEPS),
    "long terms": (":".join([*SUMS[:2], *NAMES[200:1200]]), STEPS),
    "formulas": (["*".join(NAMES[k : k + 11]) for k in range(0, 5000, 11)], f"{COLUMNS}|{STEPS}"),
    "one formula many times": ([PRODUCT] * 3000, STEPS),
    "names": (NAMES, COLUMNS),
    "a name many times": (["v0"] * 1_100_000, STEPS),
    "expressions": ([pl.col(name) + 1 for name in NAMES], COLUMNS),
    "selector": (cs.float(), COLUMNS),
    "computed selector": (cs.float() * 2, COLUMNS),
    "factors": (pn.factor(NAMES), COLUMNS),
    "interaction": (pn.interaction(*SUMS), COLUMNS),
    "interactions": ([pn.interaction(a, b) for a in SUMS for b in SUMS], COLUMNS),
    "crossed splines": (pn.interaction(*(pn.spline(v, df=20) for v in NAMES[:9])), COLUMNS),
    "added splines": ([pn.spline(v, df=2000) for v in NAMES[:3]], COLUMNS),
    "doubling": (nested(45, lambda term: pn.interaction(term, term)), STEPS),
    "nesting": (nested(2000, pn.interaction), "50 levels"),
}


@pytest.mark.parametrize("name", PAST)
def test_terms_past_a_limit_take_bounded_work(name):
    terms, message = PAST[name]
    with pytest.raises(pn.OptionError, match=message), Lines(3_000_000):
        call(terms)


@pytest.mark.parametrize("name", ["names", "expressions", "selector", "computed selector"])
def test_too_many_columns_are_refused_unresolved(name, monkeypatch):
    made, real = [], variables.Variable
    monkeypatch.setattr(variables, "Variable", lambda *given: made.append(given) or real(*given))
    with pytest.raises(pn.OptionError, match=COLUMNS):
        call(PAST[name][0])
    assert len(made) < 5


def test_formula_that_squares_itself():
    with pytest.raises(pn.OptionError, match=STEPS), Lines(3_000_000):
        call(f"{PRODUCT}:{PRODUCT} + absent")
    assert len(call(PRODUCT)._analysis.estimator.terms.products) == 2047


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("*".join(NAMES[:12]), 4095),
        (":".join(SUMS[:2]), 4900),
        (":".join(NAMES[:1500]), 1),
        (NAMES[:4999], 4999),
        ([f"v0:{name}" for name in NAMES[:4999]], 4999),
        ([pl.col("v0") + k for k in range(1500)], 1500),
    ],
    ids=range(6),
)
def test_terms_under_the_limits_take_bounded_work(terms, count):
    with Lines(3_000_000):
        fit = call(terms)
    assert len(fit._analysis.estimator.terms.products) == count


def test_a_computed_selector_is_checked_once_for_all_its_columns(monkeypatch):
    calls, real = [], variables._outputs
    monkeypatch.setattr(variables, "_outputs", lambda *given: calls.append(1) or real(*given))
    assert len(call(cs.matches("^v1") * 2)._analysis.estimator.terms.products) == 1111
    assert len(calls) < 10


@pytest.mark.parametrize(
    "options", [{"df": 10**9}, {"degree": 10**9}, {"knots": range(10**12)}], ids=str
)
def test_a_spline_past_the_limit(options):
    with pytest.raises(pn.OptionError, match="5,000"):
        pn.spline("x", **options)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("terms", ["C(id)", "C(a):C(b)"])
def test_an_id_is_refused_before_any_matrix(name, terms, monkeypatch):
    rng, row = np.random.default_rng(0), np.arange(6000)
    frame = pl.DataFrame(rng.normal(size=(row.size, 5)), schema=["x", "z", "y", "pull", "lift"])
    frame = frame.with_columns(id=row, a=row // 80, b=row % 80, area=row % 3, flag=row % 2)
    frame = frame.with_columns(binary="flag", count="area", d=pl.lit(9.0))
    encode = layout.Layout.encode

    def narrow(self, chunk):
        assert self.width < 100
        return encode(self, chunk)

    monkeypatch.setattr(layout.Layout, "encode", narrow)
    with pytest.raises(pn.InputError, match="5,000 columns"):
        ESTIMATORS[name](frame, pn.Survey(frame, weights="d"), terms).mean()


def test_numbers_are_centred_only_where_the_model_stays_the_same(world):
    shift = [pl.col("x") + 3, pl.col("z") - 2, (pl.col("z") * 99).sin().alias("w") + 4]
    sample, rows = world.sample.with_columns(shift), world.rows.with_columns(shift)
    for text in ("x:z + x + z - 1", "x:z:w + x:z + x:w + z:w"):
        terms = text.removesuffix(" - 1").split(" + ")
        columns = [pl.fold(1.0, lambda a, b: a * b, t.split(":")).alias(t) for t in terms]
        columns += [] if text.endswith("1") else [pl.lit(1.0)]
        theta = np.linalg.lstsq(sample.select(columns).to_numpy(), sample["y"].to_numpy())[0]
        fit = pn.mass_impute(sample, "y", outcome=text, reference=world.design(rows))
        expected = rows.select(columns).to_numpy() @ theta
        np.testing.assert_allclose(fit.imputed()["y"], expected, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(fit.coefficients()["estimate"].sort(), np.sort(theta), 1e-6)


def test_a_list_of_formulas_equals_their_sum(world):
    fits = (
        pn.mass_impute(world.sample, "y", outcome=terms, reference=world.survey).coefficients()
        for terms in ("x * g + z", ["x", "g + x", pn.interaction("x + x", "g"), "z", "g:x"])
    )
    assert_same(*fits)
