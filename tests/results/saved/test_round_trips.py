"""A loaded model gives what its fit gives, for every estimator and each way to form a value."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.catalogue import CATALOGUE, make_case
from tests.results.saved.support import assert_exact, reloaded, unpacked
from tests.support import TERMS, Watched, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")

REFUSED = {
    "nn": "the donors' rows",
    "pmm": "the donors' rows",
    "loess": "the sample's rows",
    "learner": "scikit-learn's code",
    "selection_learner": "scikit-learn's code",
}
x, z = pl.col("x"), pl.col("z")


def assert_round_trip(fit, sample, rows, folder, gives, same=assert_exact):
    model = reloaded(fit, folder)
    for name in ("mean", "coefficients", "summary"):
        assert_exact(getattr(model, name)(), getattr(fit, name)())
    for name, frame in (("weights", sample), ("predict", rows)):
        if name not in gives:
            with pytest.raises(pn.OptionError, match=rf"{name}\(\)"):
                getattr(model, name)(frame)
            continue
        expected = fit.weights() if name == "weights" else fit.predict(rows)
        same(getattr(model, name)(frame), expected)
        same(getattr(model, name)(frame.lazy()).collect(), expected)
    if "weights" in gives:
        same(model.weights(sample, "w", scale="mean"), fit.weights("w", scale="mean"))
    if "balance" not in gives:
        with pytest.raises(pn.OptionError, match="drift"):
            model.drift(sample)
        return
    drift, balance = model.drift(sample), fit.balance().drop("total_difference")
    assert_same(drift.select(balance.columns), balance, 1e-8)
    assert drift["smd_fit"].equals(balance["smd_after"])


def nearly(left, right):
    assert_same(left, right, 1e-12)


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_catalogue(name, tmp_path):
    case = make_case(name)
    fit = case.fit()
    if name in REFUSED:
        with pytest.raises(pn.OptionError, match=f"needs {REFUSED[name]}.*pickle the fit"):
            fit.save(tmp_path / "model")
        assert not list(tmp_path.iterdir())
        return
    # These fits add their terms in another order, as products of matrices.
    same = nearly if CATALOGUE[name].function in (pn.two_arm, pn.mrp) else assert_exact
    assert_round_trip(fit, case.sample, case.rows, tmp_path, CATALOGUE[name].results(), same)


SPLINES = ["g", pn.spline("x", df=4), pn.interaction("flag", pn.spline("z", knots=[0.0], degree=1))]
VARIANTS = [
    ("ipw", {"link": "probit", "terms": "x * z * g - x:z:g"}),
    ("ipw", {"link": "cloglog", "terms": SPLINES}),
    ("ipw", {"terms": "g:flag + x - 1"}),
    ("ipw", {"method": "calibrated", "trim": pn.Trim(quantiles=(0.05, 0.9))}),
    ("ipw", {"trim": pn.Trim(1.5, lower=0.5, relative=True, rescale=False)}),
    ("ipw", {"method": pn.Classes(4)}),
    ("ipw", {"method": pn.TwoArm(coverage=pl.col("z").abs().clip(0.8, 1.0))}),
    ("ipw", {"penalty": pn.Penalty(path_length=4, path_end=0.3, folds=2), "terms": "x + z * area"}),
    ("ipw", {"case_weights": (z > 0).cast(int) + (z > -1), "variance": pn.Bootstrap(2)}),
    ("mass_impute", {"target": ["binary", (z > 0).alias("up")], "family": "binomial"}),
    ("mass_impute", {"target": "count", "family": "poisson", "terms": "x + g + I(flag):z"}),
    ("calibrate", {"method": "linear", "terms": "x + g * flag", "base_weights": z.exp()}),
    ("calibrate", {"method": "logit", "bounds": (0.2, 5)}),
    ("calibrate", {"bounds": (0.5, 2.5)}),
    ("calibrate", {"quantiles": {"z": [0.25, 0.5]}}),
    ("calibrate", {"outcome": "x + z", "family": "binomial", "target": "binary"}),
    ("empirical_likelihood", {"terms": [TERMS, "area * g", (x**3).alias("cube")]}),
    ("poststratify", {"terms": "g + flag", "base_weights": z.abs() + 1, "trim": 25}),
    ("heckman", {"target": "binary", "family": "binomial"}),
    ("nonignorable", {"estimator": "greg"}),
    ("nonignorable", {"method": "two_sample"}),
    ("sample_likelihood", {"estimator": "ei"}),
    ("weighted", {"pop_size": 9000}),
]


@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_the_options(name, options, tmp_path):
    case = make_case(name)
    gives = CATALOGUE[name].results() | ({"predict"} if "outcome" in options else set())
    assert_round_trip(case.fit(**options), case.sample, case.rows, tmp_path, gives)


@pytest.mark.parametrize(
    "options",
    [
        {"terms": "x + (1 + x | g:area)", "varying": None},
        {
            "target": "binary",
            "family": "binomial",
            "known": pl.DataFrame({"area": ["east"], "binary": [0.3]}),
        },
        {"target": "count", "family": "poisson", "exposure": z.abs() + 1, "effects": "mean"},
        {"target": pl.col("count").clip(0, 2).alias("grade"), "family": "ordinal"},
    ],
    ids=["slopes", "known", "exposure", "ordinal"],
)
def test_multilevel_models(options, tmp_path):
    case = make_case("mrp")
    fit, gives = case.fit(**options), CATALOGUE["mrp"].results()
    assert_round_trip(fit, case.sample, case.rows, tmp_path, gives, nearly)


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_the_share_of_each_level(world, family, tmp_path):
    levels, band = ["left", "middle", "other", "right"], (x * 2).floor().clip(-3, 3).alias("band")
    sample = world.sample.with_columns(pl.col("party").cast(pl.Enum(levels))).with_columns(band)
    rows = world.rows.with_columns(band)
    # A band without rows averages over its effect.
    sample, survey = sample.filter(pl.col("band") != 0), world.design(rows)
    fit = pn.mrp(sample, "party", outcome="g + (1 | band)", reference=survey, family=family)
    assert fit.coefficients().filter(model="sd")["estimate"].max() > 0.2
    shares = reloaded(fit, tmp_path).predict(rows, name="p")
    assert_same(shares, fit.predict(rows, name="p"), 1e-12)
    assert_same(shares, fit.imputed("p"), 1e-12)
    assert shares.columns[-4:] == [f"p[{level}]" for level in levels]
    means = np.average(shares[:, -4:].to_numpy(), 0, world.rows["d"].to_numpy())
    assert means[[0, 1, 3]] == pytest.approx(fit.proportion("party")["estimate"].to_numpy())
    assert means[2] == 0


@pytest.mark.parametrize("name", ["doubly_robust", "minimum_bias", "calibrate"])
@pytest.mark.parametrize("nulls", ["drop", "indicator"])
def test_nulls_skips_and_blank_rows(name, nulls, tmp_path):
    holes = [pl.when((z * k).sin() < 0.85).then(c) for k, c in ((50, "x"), (70, "g"), (80, "flag"))]
    case = make_case(name).change(both=holes, sample=pl.when((z * 90).sin() < 0.8).then("y"))
    case = replace(case, sample=pl.concat([case.sample, case.sample.clear(2)]))
    fit = case.fit(nulls=nulls, target_nulls="skip" if nulls == "indicator" else None)
    assert fit.weights()["weight"].null_count() > (2 if nulls == "drop" else 1)
    assert_round_trip(fit, case.sample, case.rows, tmp_path, CATALOGUE[name].results())


def test_shares_with_holes_and_no_size(world, tmp_path):
    sample = world.sample.with_columns(pl.when(z < 1.5).then("g")).filter(pl.col("area") != "east")
    areas = dict.fromkeys(("east", "north", "south", "west"), 0.25)
    shares = pn.Totals.from_shares({"g": {"a": 0.4, "b": 0.6}, "area": areas})
    fit = pn.calibrate(sample, "y", on="g + area", reference=shares, unlisted="keep", empty="skip")
    assert_round_trip(fit, sample, None, tmp_path, {"weights", "balance"})


def test_margins_of_a_second_reference(world, tmp_path):
    first = pn.ipw(world.sample, "y", selection="x", reference=world.survey)
    fit = pn.calibrate(world.sample, "y", on="g + z", reference=world.totals, base_weights=first)
    assert_round_trip(fit, world.sample, world.rows, tmp_path, {"weights", "predict", "balance"})
    with pytest.raises(pn.InputError, match="'g' that the fit has not seen"):
        reloaded(fit, tmp_path).weights(world.sample.with_columns(g=pl.lit("d")))


def test_text_targets_and_none(world, tmp_path):
    fit = pn.doubly_robust(
        world.sample, "party", selection="x", outcome="x", reference=world.survey
    )
    model = reloaded(fit, tmp_path)
    assert_exact(model.weights(world.sample), fit.weights())
    assert "middle" not in str(unpacked(tmp_path / "model.nonprob"))
    for result in (model.mean, lambda: model.predict(world.rows)):
        with pytest.raises(pn.OptionError, match="'party' is text"):
            result()
    fit = pn.mrp(
        world.sample, "party", outcome="x + (1 | g)", reference=world.survey, family="multinomial"
    )
    assert_exact((model := reloaded(fit, tmp_path)).coefficients(), fit.coefficients())
    for predict in (fit.predict, model.predict):
        with pytest.raises(pn.NonprobError, match=r"cast it to pl\.Enum"):
            predict(world.rows)
    model = reloaded(pn.calibrate(world.sample, on="g", reference=world.totals), tmp_path)
    assert model.weights(world.sample)["weight"].sum() == pytest.approx(world.population.height)
    with pytest.raises(pn.OptionError, match="needs a target"):
        model.mean()


def test_weights_by_target_need_one_target(world, tmp_path):
    fit = pn.calibrate(world.sample, ["y", "count"], on="g", outcome="x", reference=world.survey)
    with pytest.raises(pn.OptionError, match=r"save\(\).*update\(target"):
        fit.save(tmp_path / "model")
    fit = fit.update(target="y")
    assert_exact(reloaded(fit, tmp_path).weights(world.sample), fit.weights())


def test_a_recipe_that_differs_from_its_curve_is_caught(world, tmp_path, monkeypatch):
    from polars_nonprob.models.curves import InversePropensity

    right = InversePropensity.recipe
    monkeypatch.setattr(InversePropensity, "recipe", lambda self: right(self) * (1 + 1e-6))
    with pytest.raises(pn.NonprobError, match="would not give the fit's values"):
        pn.ipw(world.sample, selection="x", reference=world.survey).save(tmp_path / "model")


def test_results_are_lazy_and_can_be_pickled(world, tmp_path):
    model = reloaded(pn.ipw(world.sample, "y", selection=TERMS, reference=world.survey), tmp_path)
    model, watched = pickle.loads(pickle.dumps(model)), Watched(world.sample)
    results = [result(watched.frame) for result in (model.weights, model.predict, model.drift)]
    schemas = [result.collect_schema() for result in results]
    assert not watched.reads
    assert [result.collect().schema for result in results] == schemas
    assert_exact(model.weights(pn.Partitions([world.sample[:9], world.sample[9:]])), results[0])
    assert_exact(model.weights(world.sample.clear()), results[0].clear())
    assert repr(model) == "<Model: ipw of 'y'>"


def test_another_process_without_the_source(world, tmp_path):
    source = tmp_path / "secret folder" / "respondents.parquet"
    source.parent.mkdir()
    people = world.sample.with_row_index().with_columns(home=pl.format("home-{}", "index"))
    people.write_parquet(source)
    terms = ["g", pn.spline("x", df=4), (z.abs() + 1).log().alias("far")]
    fit = pn.ipw(
        pl.scan_parquet(source), "y", selection=terms, reference=world.survey, clusters="home"
    )
    expected = fit.weights().collect().select("propensity", "weight")
    source.unlink()
    with pytest.raises(pn.OptionError, match="save the fit while they are there"):
        fit.save(tmp_path / "model")
    people.write_parquet(source)
    document, numbers = unpacked(fit.save(tmp_path / "model"))
    source.unlink()

    text = str(document)
    assert not any(word in text for word in ("secret", "respondents", "home-", str(tmp_path)))
    inner = people.filter(x.is_between(x.min(), x.max(), "none"))
    own = np.concatenate([inner[name] for name in ("x", "y", "z")])
    # The one inner knot is the median.
    assert np.isin(own, numbers).sum() <= 1 and not any(repr(v) in text for v in own.tolist())

    world.sample.select("z", "x", "g").write_parquet(tmp_path / "late.parquet")
    script = """if True:
        import sys, polars as pl, polars_nonprob as pn
        late = pl.scan_parquet(sys.argv[1] + "/late.parquet")
        pn.load(sys.argv[1] + "/model").weights(late).sink_parquet(sys.argv[1] + "/out.parquet")
    """
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    assert_exact(pl.read_parquet(tmp_path / "out.parquet").select(expected.columns), expected)
