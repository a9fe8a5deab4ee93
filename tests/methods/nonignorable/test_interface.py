"""References, variances, results and awkward input."""

import pickle

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.methods.nonignorable.support import case, estimate
from tests.support import assert_same, triple

METHODS = ["sample_likelihood", "empirical_likelihood", "two_sample"]
FAMILIES = ["gaussian", "binomial"]
inexact = pytest.mark.filterwarnings("ignore:The constraints have no exact")


def test_totals_and_a_population_agree():
    data = case()
    with_rows = data.fit(reference=pn.Population(data.population)).mean()
    assert_same(data.fit(reference=data.totals).mean(), with_rows, 1e-7)


def test_a_binomial_model_is_averaged_by_the_weights_if_there_are_only_totals():
    data = case("binomial")
    fit = data.fit(reference=data.totals)
    fitted = fit.predict(data.sample.drop("y"))["y"]
    assert estimate(fit) == pytest.approx(np.average(fitted, weights=fit.weights()["weight"]))


@inexact
@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({}, pn.Bootstrap(150)),
        ({"family": "binomial", "estimator": "population"}, pn.BRR(64)),
        ({"method": "empirical_likelihood", "outcome": "x + z + w"}, pn.Jackknife(60)),
        ({"method": "two_sample", "outcome": "x + z + w"}, pn.Bootstrap(100, fpc=False)),
    ],
)
def test_replicates_agree_with_the_sandwich(options, variance):
    fit = case(options.get("family", "gaussian")).fit(**options)
    resampled = fit.update(variance=variance)
    for result in ("mean", "coefficients"):
        found, expected = (getattr(f, result)()["se"].to_numpy() for f in (resampled, fit))
        assert found == pytest.approx(expected, rel=0.3)


def test_replicate_weights_come_from_the_pseudo_population():
    data = case()
    fit = data.fit(estimator="greg", reference=data.totals, variance=pn.Bootstrap(10))
    weights = fit.replicate_weights().select(r"^weight_\d+$").to_numpy()
    assert 0.25 < (weights == 0).mean() < 0.4
    means = data.sample["y"].to_numpy() @ weights / weights.sum(axis=0)
    assert means == pytest.approx(fit.replicates()["estimate"].to_numpy())


@pytest.mark.parametrize("kind", ["model", "population", "ei"])
def test_every_result_is_lazy_and_consistent(kind):
    data, reads = case("binomial"), []
    lazy = pl.defer(lambda: reads.append(1) or data.sample, schema=data.sample.schema)
    fit = data.fit(lazy, estimator=kind)
    results = [fit.mean(by="g"), fit.total(by="g"), fit.proportion("y", by="g"), fit.balance()]
    results += [fit.contrast("g"), fit.ratio("y", pl.col("x") + 5), fit.goodness_of_fit()]
    schemas = [result.collect_schema() for result in results]
    assert not reads
    mean, total, shares, balance, contrast, *rest = frames = [r.collect() for r in results]
    assert [frame.schema for frame in frames] == schemas
    assert_same(shares.filter(level=1).select("estimate", "se"), mean.select("estimate", "se"))
    assert shares["estimate"].sum() == pytest.approx(2)
    assert contrast["estimate"][0] == pytest.approx(mean["estimate"].diff()[1])
    assert total["estimate"].sum() == pytest.approx(fit.total().collect()["estimate"][0])
    assert balance["smd_after"].abs().max() < 1e-8
    assert not any(frame.null_count().sum_horizontal()[0] for frame in rest)


def test_other_statistics_are_corrected_too():
    data = case()
    fit = data.fit(reference=pn.Population(data.population))
    median = fit.quantile(0.5).row(0, named=True)
    assert median["ci_lower"] < data.population["y"].median() < median["ci_upper"] < median["naive"]
    assert fit.imputed("fitted")["fitted"].mean() == pytest.approx(estimate(fit))
    known = fit.update(pop_size=2 * data.population.height)
    assert estimate(known) == pytest.approx(estimate(fit) / 2)
    assert estimate(pickle.loads(pickle.dumps(fit))) == estimate(fit)


def test_weights_serve_several_targets():
    fit = case().fit(target=["y", "w"], method="empirical_likelihood")
    assert_same(fit.mean().head(1), fit.update(target="y").mean())
    weighted = np.average(case().sample["w"], weights=fit.weights()["weight"])
    assert fit.mean()["estimate"][1] == pytest.approx(weighted)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", FAMILIES)
def test_case_weights_are_repeated_rows_in_any_order(family, method):
    data = case(family)
    counts = np.random.default_rng(0).integers(3, size=data.sample.height)
    weighted = data.fit(data.sample.with_columns(f=counts), case_weights="f", method=method)
    repeated = data.fit(data.sample[np.repeat(np.arange(counts.size), counts)[::-1]], method=method)
    assert_same(weighted.mean(), repeated.mean(), 1e-7)
    assert_same(weighted.goodness_of_fit(), repeated.goodness_of_fit(), 1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9), (-1, 0)])
def test_units_do_not_matter(scale, shift):
    data = case()
    moved = pl.col("^[xzy]$") * scale + shift
    survey = pn.Survey(data.rows.with_columns(moved), weights="d", strata="stratum", clusters="psu")
    fit = data.fit(data.sample.with_columns(moved), reference=survey)
    value, *errors = triple(fit.mean())
    found = ((value - shift) / scale, *np.abs(np.array(errors) / scale))
    assert found == pytest.approx(triple(data.fit().mean()), rel=1e-5)
    expected = data.fit().goodness_of_fit()["statistic"][1]
    assert fit.goodness_of_fit()["statistic"][1] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "coded",
    [
        pl.col("y") > 0,
        pl.col("y").cast(pl.Int8).cast(pl.String),
        pl.when(pl.col("y") > 0).then(pl.lit("Yes")).otherwise(pl.lit("no")).alias("y"),
    ],
)
def test_a_binary_target_may_be_coded_in_any_way(coded):
    data = case("binomial")
    fit = data.fit(data.sample.with_columns(coded), selection="x + C(y)")
    assert_same(fit.mean(), data.fit().mean())
    assert fit.proportion("y")["estimate"][1] == pytest.approx(estimate(fit))


def test_a_target_may_be_an_expression():
    target = (2 * pl.col("y")).alias("twice")
    fit = case().fit(target=target, selection=["x", target])
    assert estimate(fit) == pytest.approx(2 * estimate(case().fit()))


def test_collinear_columns_are_dropped():
    twice = (2 * pl.col("x")).alias("twice")
    fit = case().fit(selection=["x", twice, "y"], outcome=["x", twice, "z"])
    with pytest.warns(pn.NonprobWarning, match="collinear.*'twice'"):
        assert_same(fit.mean(), case().fit().mean(), 1e-7)
    assert_same(fit.predict(case().rows), case().fit().predict(case().rows), 1e-7)


def test_rows_with_nulls_can_be_dropped():
    data = case()
    sample = pl.concat([data.sample, data.sample.head(2).with_columns(y=None)], how="vertical")
    fit = data.fit(sample, nulls="drop")
    with pytest.warns(pn.NonprobWarning, match="left out 2 rows"):
        assert_same(fit.mean(), data.fit().mean())
    assert fit.weights()["weight"].null_count() == 2


def test_start_and_max_iter_are_used():
    fit = case().fit()
    with pytest.raises(pn.ConvergenceError, match="max_iter=2"):
        fit.update(max_iter=2).mean()
    assert_same(fit.update(max_iter=2, start=fit.coefficients()).mean(), fit.mean(), 1e-7)


def test_a_level_that_is_its_whole_population_is_its_own_estimate():
    data = case()
    sample = pl.concat([data.sample.filter(g="a"), data.population.filter(g="b")])
    fit = data.fit(sample, selection="x + g + y", reference=data.totals, estimator="hajek")
    row = fit.mean(by="g").row(1, named=True)
    assert (row["estimate"], row["se"]) == pytest.approx((row["naive"], 0), abs=1e-5)


@inexact
@pytest.mark.filterwarnings("ignore:The weights are extreme")
def test_a_weak_instrument_is_reported():
    fit = case().fit(outcome="x + noise", method="empirical_likelihood", estimator="hajek")
    with pytest.warns(pn.NonprobWarning, match="Identification is weak"):
        assert fit.summary()["instrument_f"][0] < 10
    assert fit.mean()["se"][0] > 5 * case().fit().mean()["se"][0]


def test_surplus_constraints_are_reported():
    with pytest.warns(pn.NonprobWarning, match="no exact solution.*1 constraint more"):
        case().fit(outcome="x + z + w").mean()


def test_a_coefficient_at_its_bound_is_reported_and_keeps_a_standard_error():
    data = case("binomial", log_odds=lambda x, y: -1 + 0.3 * x + 20 * y)
    known = {"x": data.population["x"].sum(), "z": data.population["z"].sum() - 200}
    fit = data.fit(reference=pn.Totals(known, size=4000), estimator="hajek")
    with pytest.warns(pn.NonprobWarning, match="'y' tends to infinity"):
        assert estimate(fit) == pytest.approx(data.population["y"].mean(), abs=1e-4)
    assert 0.005 < fit.mean()["se"][0] < 0.05
    survey = pn.Survey(data.rows.with_columns(pl.col("z") - 0.3), weights="d")
    with pytest.raises(pn.ConvergenceError, match="'y' tends to infinity"):
        data.fit(reference=survey, method="two_sample").mean()


def test_a_binary_target_with_the_gaussian_family_is_reported():
    with pytest.warns(pn.NonprobWarning, match="family='binomial'"):
        case("binomial").fit(family="gaussian").mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection": "x"}, "must include the target"),
        ({"outcome": "x"}, "not identified"),
        ({"outcome": ["x", pl.col("x") ** 2]}, "not identified"),
        ({"outcome": "x + y"}, "includes the target"),
        ({"outcome": ["z", pl.col("y") ** 2]}, "computed from"),
        ({"selection": ["y", pl.col("y") ** 2]}, "computed from"),
        ({"selection": pn.spline("y")}, "computed from"),
        ({"selection": "C(y)"}, "computed from"),
        ({"selection": "x + y - 1"}, "intercept"),
        ({"target": ["y", "w"]}, "one target"),
        ({"target": None}, "needs a target"),
        ({"family": "poisson"}, "family='poisson'"),
        ({"family": "binomial", "sigma": 1}, "sigma=1 does not apply"),
        ({"sigma": 0}, "above 0"),
        ({"response": "z"}, "unless method='two_sample'"),
        ({"estimator": "population", "reference": case().totals}, "reference's rows"),
        ({"estimator": "population", "method": "empirical_likelihood"}, "outcome model"),
        ({"method": "two_sample", "estimator": "greg"}, "does not apply"),
        ({"method": "two_sample", "reference": case().totals}, "needs a Survey"),
        ({"method": "two_sample", "response": "z"}, "needs totals="),
        ({"method": "two_sample", "totals": case().totals}, "without response="),
        ({"method": "two_sample", "response": "z", "totals": pn.Totals({"x": 1}, size=9)}, "'z'"),
    ],
)
def test_bad_calls_fail_at_once(options, message):
    with pytest.raises(pn.NonprobError, match=message):
        case().fit(case().sample.lazy(), **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": 1.0}, {}, "target must vary"),
        ({"y": pl.col("g")}, {}, "text"),
        ({"y": pl.col("x") + pl.col("z")}, {"estimator": "hajek"}, "exactly"),
        ({}, {"family": "binomial"}, "between 0 and 1"),
        ({"y": pl.col("y").rank() / 1e4}, {"family": "binomial"}, "must be 0 or 1"),
        ({}, {"selection": "x * y"}, "not identified.*2 columns"),
        ({}, {"reference": pn.Totals({"x": 4e4, "z": 0}, size=4000)}, "did not converge"),
        ({}, {"reference": pn.Population(case().sample)}, "as large as the population"),
        (
            {},
            {"method": "two_sample", "response": "z", "totals": pn.Totals({"z": 0}, size=3000)},
            "response model has no solution",
        ),
    ],
)
def test_bad_data_fail_at_collect(change, options, message):
    result = case().fit(case().sample.lazy().with_columns(**change), **options).mean()
    with pytest.raises(pn.NonprobError, match=message):
        result.collect()


def test_results_that_a_method_lacks_are_refused():
    fit = case().fit(target=["y", "w"], selection="y + w", method="empirical_likelihood")
    with pytest.raises(pn.OptionError, match="needs an outcome model"):
        fit.predict(case().rows)
    with pytest.raises(pn.OptionError, match="models one target"):
        fit.goodness_of_fit()
    with pytest.raises(pn.OptionError, match="does not apply with response="):
        case().fit(method="two_sample", response="z", totals=case().totals).balance()
    with pytest.raises(pn.OptionError, match="estimator='greg'"):
        case().fit(reference=case().totals).mean(by="g")
    with pytest.raises(pn.OptionError, match="depend on a target"):
        fit.overlap()


@pytest.mark.parametrize("method", METHODS)
def test_spilled_rows_give_the_same_results(method):
    fit = case().fit(method=method)
    with pn.Config(memory_budget=0):
        spilled = fit.update()
        assert_same(spilled.mean(by="g"), fit.mean(by="g"))
        assert_same(spilled.goodness_of_fit(), fit.goodness_of_fit())
