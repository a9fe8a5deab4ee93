"""The Bayesian model: its posterior against quadrature and known truths, and its results."""

import sys
import threading

import numpy as np
import polars as pl
import pytest
from scipy import signal, stats
from scipy.special import expit, logit

import polars_nonprob as pn
from polars_nonprob.data.threads import in_background
from polars_nonprob.methods.two_arm import sampler
from tests.support import TERMS, assert_same, dense, design_variance

SHORT = {"chains": 2, "draws": 250, "warmup": 150}
# Whether so short a chain passes the checks is chance, and its draws differ between machines.
pytestmark = pytest.mark.filterwarnings("ignore:The chains may not represent")
CELLS = "g + flag"
RUBIN = {"variance_rule": "imputation"}


def fitted(world, selection=CELLS, sample=None, reference=None, **options):
    sample = world.sample if sample is None else sample
    reference = reference or world.survey
    return pn.two_arm(sample, "y", selection=selection, reference=reference, **SHORT | options)


@pytest.fixture(scope="module")
def survey_with_y(world):
    return world.rows.join(world.population.select("x", "y"), on="x", maintain_order="left")


@pytest.fixture(scope="module")
def linear(world, survey_with_y):
    reference = world.design(survey_with_y)
    return fitted(world, TERMS, reference=reference, smooth=False, imputations=25, **RUBIN)


def coefficient_draws(fit, model):
    rows = fit.draws().filter(~pl.col("term").str.starts_with("sd("), model=model)
    return rows["value"].to_numpy().reshape(500, -1)


def test_runs_with_only_the_required_arguments(world):
    fit = world.sample.nonprob.two_arm("y", selection=CELLS, reference=world.survey)
    summary = fit.summary().row(0, named=True)
    assert (summary["chains"], summary["draws"], summary["converged"]) == (4, 1000, True)
    assert summary["r_hat"] < 1.02 and summary["ess_bulk"] > 400
    other = pn.ipw(world.sample, "y", selection=CELLS, reference=world.survey).mean()
    assert abs(fit.mean()["estimate"][0] - other["estimate"][0]) < other["se"][0] / 2


@pytest.mark.parametrize("likelihood", ["exact", "clw"])
def test_posterior_matches_quadrature(likelihood):
    sample, census = pl.DataFrame({"y": np.arange(6.0)}), pl.DataFrame({"n": [40]})
    reference = pn.Population(census, count="n")
    fit = pn.two_arm(sample, "y", selection="1", reference=reference, likelihood=likelihood)
    eta = np.linspace(-12, 12, 4001)
    p = expit(eta)
    likely = p**6 / (1 + p) ** 46 if likelihood == "exact" else p**6 * (1 - p) ** 34
    mass = likely * stats.norm.pdf(eta, logit(6 / 40), 5)
    mass /= mass.sum()
    limits = np.interp([0.1, 0.9], np.cumsum(mass), p)
    found = fit.propensities(level=0.8).drop("y").row(0)
    np.testing.assert_allclose(found, [mass @ p, *limits], rtol=0.07)


def test_propensities_summarise_the_draws(world, linear):
    chances = expit(dense(world.sample) @ coefficient_draws(linear, "selection").T)
    rows = linear.propensities("p", level=0.9)
    np.testing.assert_allclose(rows["p"], chances.mean(axis=1))
    limits = np.quantile(chances, [0.05, 0.95], axis=1).T
    np.testing.assert_allclose(rows.select("p_lower", "p_upper"), limits, rtol=1e-3)
    weights = linear.weights()
    np.testing.assert_allclose(weights["weight"], 1 / rows["p"])
    np.testing.assert_allclose(linear.predict(world.sample)["propensity"], rows["p"])
    weighted = np.average(weights["y"], weights=weights["weight"])
    assert linear.mean()["estimate"][0] == pytest.approx(weighted)


def test_coefficients_recover_the_truth(linear):
    found = linear.coefficients().filter(model="selection")
    assert found["term"].to_list() == ["Intercept", "x", "g[b]", "g[c]", "flag"]
    assert (
        np.abs(found["estimate"] - pl.Series([-2.2, 0.5, 0.3, 0.6, -0.3])) < 3 * found["se"]
    ).all()
    assert found["se"].max() < 0.2


@pytest.mark.parametrize("survey_weights", [None, "fixed", "smoothed"])
def test_variance_follows_the_rules_of_multiple_imputation(
    world, survey_with_y, linear, survey_weights
):
    y, observed, d = (s.to_numpy() for s in (world.sample["y"], *survey_with_y["y", "d"]))
    weights = 1 / expit(coefficient_draws(linear, "selection") @ dense(world.sample).T)
    phi = linear.draws().filter(term="sd(residual)")["value"].to_numpy()[:, None]
    smoothed = 1 / expit(coefficient_draws(linear, "survey") @ dense(world.rows).T - phi**2 / 2)
    other = {None: 0 * smoothed, "fixed": 0 * smoothed + d, "smoothed": smoothed}[survey_weights]
    chosen = np.linspace(0, 499, 25).round().astype(int)
    weights, other = weights[chosen], other[chosen]
    size = weights.sum(axis=1) + other.sum(axis=1)
    means = (weights @ y + other @ observed) / size
    within = (weights * (weights - 1) * (y - means[:, None]) ** 2).sum(axis=1)
    if survey_weights:
        within += [design_variance(world.rows, z) for z in other / d * (observed - means[:, None])]
    expected = np.mean(within / size**2) + (1 + 1 / 25) * means.var(ddof=1)
    found = linear.pooled(survey_weights=survey_weights) if survey_weights else linear.mean()
    assert found["se"][0] ** 2 == pytest.approx(expected)
    assert found["se_sample"][0] ** 2 + found["se_reference"][0] ** 2 == pytest.approx(expected)
    assert abs(found["estimate"][0] - means.mean()) < 0.4 * found["se"][0]


@pytest.mark.parametrize("rule", ["sandwich", "imputation"])
def test_other_statistics_cover_their_truths(world, linear, rule):
    fit, units = (
        linear if rule == "imputation" else linear.update(variance_rule=rule),
        world.population,
    )
    areas = units.group_by("area").agg(pl.mean("y")).sort("area")["y"].to_numpy()
    shares = units.group_by("party").len().sort("party")["len"].to_numpy() / units.height
    for frame, truth in [
        (fit.total(), units["y"].sum()),
        (fit.mean(by="area"), areas),
        (fit.contrast("area"), areas[1:] - areas[0]),
        (fit.quantile(0.5), units["y"].median()),
        (fit.proportion("party"), shares),
        (fit.ratio("y", "count"), units["y"].sum() / units["count"].sum()),
    ]:
        assert (np.abs(frame["estimate"].to_numpy() - truth) < 3 * frame["se"].to_numpy()).all()
    assert fit.balance()["smd_after"].abs().max() < 0.1
    row = fit.mean(interval="t").row(0, named=True)
    multiplier = stats.t.ppf(0.975, 24 if rule == "imputation" else 60 - 4)
    assert (row["ci_upper"] - row["estimate"]) / row["se"] == pytest.approx(multiplier)


def test_threshold_leaves_out_rows_that_the_survey_rarely_draws(world):
    fit = fitted(world, threshold=0.4)
    chances = fit.propensities(model="survey")["propensity"]
    summary, weights = fit.summary(), fit.weights()
    below = chances < summary["least_inclusion"][0] * (1 - 1e-9)
    of_survey = world.rows.join(
        fit.propensities(model="survey").unique(["g", "flag"]), ["g", "flag"]
    )
    least = np.quantile(of_survey["propensity"], 0.4, method="inverted_cdf")
    assert summary["least_inclusion"][0] == pytest.approx(least)
    assert 0 < below.sum() == summary["excluded"][0] == weights.height - fit.mean()["n"][0]
    assert ((weights["weight"] == 0) == below).all() and weights["propensity"].min() > 0
    with pytest.warns(pn.NonprobWarning, match="no rows in these domains: 'g=a'"):
        assert fit.mean(by="g")["estimate"][0] is None
    for total in (fit.total, lambda: fit.pooled(statistic="total")):
        with pytest.raises(pn.OptionError, match="total would fall short"):
            total()


def curved_world():
    """A propensity with a bump, area effects, and a survey that takes the largest for certain."""
    rng = np.random.default_rng(3)
    x, area = rng.uniform(-2, 2, 5000).round(1), rng.integers(8, size=5000)
    truth = expit(-1.2 - 1.2 * np.cos(2 * x) + np.linspace(-0.8, 0.8, 8)[area])
    chance = np.minimum(np.exp(x - 1.7), 1)
    units = pl.DataFrame({"x": x, "area": area, "y": x**2, "truth": truth, "d": 1 / chance})
    survey = pn.Survey(units.filter(rng.random(5000) < chance), weights="d")
    return units, units.filter(rng.random(5000) < truth), survey


# Certainty units bound the survey's spline on one side only, and short chains mix slowly there.
def test_splines_varying_intercepts_and_certainty_units():
    units, sample, survey = curved_world()
    assert (survey.frame["d"] == 1).sum() > 300
    fit = pn.two_arm(sample, "y", selection="x", varying="area", reference=survey, **SHORT)
    rows = fit.propensities()
    assert (rows["propensity"] - rows["truth"]).abs().mean() < 0.05
    assert (
        rows["truth"].is_between(rows["propensity_lower"], rows["propensity_upper"]).mean() > 0.85
    )
    of_survey = fit.propensities(model="survey")
    assert (of_survey["propensity"] - 1 / of_survey["d"]).abs().mean() < 0.02
    assert {"x[s8]", "area[0]", "sd(varying area)", "sd(spline x)"} <= {*fit.diagnostics()["term"]}
    census = pn.Population(units)
    straight = fit.update(smooth=False, reference=census, varying=None).propensities()
    assert (straight["propensity"] - straight["truth"]).abs().mean() > 0.1


def test_a_spline_term_sets_the_basis_and_may_be_crossed(world):
    spline = pn.spline("x", df=4)
    fit = fitted(world, ["g", spline, pn.interaction("g", spline)], likelihood="wvl")
    terms = set(fit.diagnostics()["term"])
    assert {"x", "x[s4]", "g[b]:x", "g[b]:x[s4]", "sd(spline g[c]:x)"} <= terms
    assert "x[s5]" not in terms


def test_weights_that_the_terms_do_not_explain_leave_the_total_right():
    """Two hidden strata of rates 4% and 90% make the logits anything but normal."""
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=20_000)
    chance = np.where(rng.random(g.size) < 0.05 + 0.25 * g, 0.9, 0.04)
    units = pl.DataFrame({"g": g, "y": 1.0 + g, "d": 1 / chance})
    survey = pn.Survey(units.filter(rng.random(g.size) < chance), weights="d")
    sample = units.filter(rng.random(g.size) < 0.05 + 0.05 * g)
    fit = pn.two_arm(sample, "y", selection="g", reference=survey, **SHORT)
    assert fit.summary()["survey_model"][0] == "logistic"
    total, known = fit.total(), survey.frame["y"] * survey.frame["d"]
    assert total["estimate"][0] == pytest.approx(known.sum(), rel=0.02)
    assert total["se_reference"][0] > 0.7 * known.std() * known.len() ** 0.5
    with pytest.warns(pn.NonprobWarning, match="survey_model='logistic'"):
        assert fit.update(survey_model="normal").total()["estimate"][0] < 0.8 * known.sum()


def test_lognormal_weights_do_not_shrink_the_total():
    """The inverse logit of μ itself is a third too high as the survey's chance given the terms."""
    rng = np.random.default_rng(0)
    rows = pl.DataFrame({"d": 1 + np.exp(rng.normal(3, 0.8, 3000))})
    sample, survey = pl.DataFrame({"y": np.ones(2000)}), pn.Survey(rows, weights="d")
    fit = pn.two_arm(sample, "y", selection="1", reference=survey, survey_model="normal", **SHORT)
    assert fit.total()["estimate"][0] == pytest.approx(rows["d"].sum(), rel=0.03)


@pytest.mark.parametrize("likelihood", ["clw", "wvl"])
def test_adjustment_gives_a_pseudo_posterior_the_design_variance(world, likelihood):
    fit = fitted(world, likelihood=likelihood, draws=500, imputations=20, **RUBIN)
    sandwich = pn.ipw(world.sample, selection=CELLS, reference=world.survey).coefficients()["se"]
    np.testing.assert_allclose(fit.coefficients()["se"], sandwich, rtol=0.2)
    narrow = fit.update(adjust=False)
    assert (narrow.coefficients()["se"] < 0.85 * fit.coefficients()["se"]).all()
    assert narrow.mean()["se_reference"][0] == 0 < fit.mean()["se_reference"][0]


def test_equal_weights_are_a_known_inclusion_probability(world):
    fit = fitted(world, reference=pn.Survey(world.rows, weights=pl.lit(10.0).alias("d")))
    assert set(fit.diagnostics()["model"]) == {"selection"}
    assert set(fit.propensities(model="survey")["propensity_upper"]) == {0.1}
    assert fit.summary()["weight_sum"][0] == pytest.approx(10 * world.rows.height, rel=0.03)
    with pytest.raises(pn.InputError, match="weights are all equal"):
        fit.update(threshold=0.1).mean()


def test_draws_depend_on_the_seed_but_not_on_order_or_threads(world):
    sample = world.sample.with_columns(pl.col("x").round(1))
    rows = world.rows.with_columns(pl.col("x").round(1))
    options = {"selection": "x", "imputations": 5}
    twice = fitted(world, sample=pl.concat([sample] * 2), reference=world.design(rows), **options)
    with pn.Config(threads=2):
        turned = twice.update(
            frame=sample.reverse(), case_weights=pl.lit(2), reference=world.design(rows.reverse())
        )
        assert_same(twice.mean(), turned.mean())
    other = twice.update(seed=1, variance=None, imputations=None).mean()
    assert other["se"][0] is None and other["estimate"][0] != twice.mean()["estimate"][0]


def test_nulls_and_pop_size(world):
    gaps = pl.when(pl.int_range(pl.len()) % 10 > 0).then(pl.col("x").round(1))
    sample, survey = world.sample.with_columns(gaps), world.design(world.rows.with_columns(gaps))
    fit = fitted(world, "x", sample, survey, nulls="indicator", pop_size=7000, imputations=5)
    assert "x[(missing)]" in fit.coefficients()["term"]
    assert fit.mean()["estimate"][0] == pytest.approx(fit.total()["estimate"][0] / 7000)
    with pytest.warns(pn.NonprobWarning, match="left out"):
        rows = fit.update(nulls="drop").propensities()
    assert (rows["propensity_lower"].is_null() == rows["x"].is_null()).all()


def test_results_are_lazy(world):
    reads = []
    sample = pl.defer(lambda: reads.append(1) or world.sample, schema=world.sample.schema)
    fit = fitted(world, sample=sample)
    frames = [fit.draws(), fit.diagnostics(), fit.propensities(), fit.coefficients(), fit.summary()]
    schemas = [frame.collect_schema() for frame in frames]
    assert not reads
    assert [frame.collect().schema for frame in frames] == schemas
    assert_same(frames[2].collect(), fitted(world).propensities())


def test_the_chains_stop_when_nobody_waits_for_them(world, monkeypatch):
    """Polars drops a deferred frame's batches at Ctrl-C."""
    started, stopped, sample = threading.Event(), threading.Event(), sampler.sample

    def watched(*arguments):
        started.set()
        try:
            return sample(*arguments)
        finally:
            stopped.set()

    monkeypatch.setattr(sampler, "sample", watched)
    fit = fitted(world, "x + z", chains=1, warmup=500_000)
    batches = in_background(lambda: [fit.mean()])
    while not started.is_set():
        next(batches)
    del batches
    assert stopped.wait(60)
    assert fit._analysis.solution is None


def test_mixing_of_chains_with_a_known_autocorrelation():
    """A chain with the lag-one correlation r has (1 − r)/(1 + r) effective draws for each."""
    noise = np.random.default_rng(0).standard_normal((4, 5000, 3))
    noise[..., 1] = signal.lfilter([1], [1, -0.6], noise[..., 1])
    noise[0, :, 2] += 1
    found = sampler.mixing(noise)
    assert found["ess_bulk"][:2] == pytest.approx([20_000, 5000], rel=0.1)
    assert found["ess_tail"][0] == pytest.approx(20_000, rel=0.1)
    assert found["r_hat"][:2].max() < 1.005 and found["r_hat"][2] > 1.05


def test_bad_chains_are_reported(world):
    with pytest.warns(pn.NonprobWarning, match="effective number of draws"):
        assert not fitted(world, draws=20, chains=1).summary()["converged"][0]
    with pytest.warns(pn.NonprobWarning, match="R-hat is .* draws diverged"):
        rows = (fit := fitted(world, target_accept=0.02)).draws()
    diverged = rows.filter(term="flag", model="survey")["diverged"]
    assert fit.summary()["divergences"][0] == diverged.sum()


def test_a_likelihood_without_a_maximum_is_an_error():
    """The survey's rows lie between the sample's, so "clw" grows without limit in the slope."""
    sample = pl.DataFrame({"x": [-1.0] * 5 + [3.0] * 95, "y": 1.0})
    survey = pn.Survey(pl.DataFrame({"x": np.linspace(0, 1, 50), "d": 20.0}), weights="d")
    options = {"selection": "x", "likelihood": "clw", "smooth": False, **SHORT}
    with pytest.raises(pn.ConvergenceError, match="no usable posterior"):
        pn.two_arm(sample, "y", reference=survey, **options).mean()


def test_a_level_with_more_units_than_its_population_is_reported(world):
    census = pl.DataFrame({"g": ["a", "b", "c"], "n": [2000, 2000, 300]})
    with pytest.warns(pn.NonprobWarning, match=r"more units than .*g\[c\]"):
        fitted(world, "g", reference=pn.Population(census, count="n"), draws=1000).mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "exakt"}, "Did you mean 'exact'"),
        ({"draws": 0}, "draws=0"),
        ({"chains": 1.5}, "chains=1.5"),
        ({"threshold": 5}, "threshold=5"),
        ({"threshold": 0.1, "likelihood": "clw"}, "threshold=0.1 does not apply"),
        ({"threshold": 0.1, "pop_size": 6000}, "pop_size=6000 does not apply"),
        ({"survey_model": "normal", "likelihood": "wvl"}, "survey_model='normal' does not"),
        ({"adjust": False}, "adjust=False applies only"),
        ({"imputations": 501}, "more than the 500 draws"),
        ({"imputations": 5, "variance": None}, "imputations=5 does not apply"),
        ({"variance_rule": "imputations"}, "Did you mean 'imputation'"),
        ({"variance": None, **RUBIN}, "variance_rule='imputation' does not apply"),
        ({"variance": pn.Bootstrap(50)}, "Bootstrap does not apply"),
        ({"start": {"flag": 1}}, "has no solver"),
        ({"tol": 1e-3}, "has no solver"),
        ({"max_iter": 5}, "has no solver"),
        ({"selection": "g - 1"}, "needs its intercept"),
        ({"varying": "g"}, "both selection and varying"),
        ({"varying": []}, "at least one"),
        ({"reference": pn.Totals({"x": 1.0}, size=6000)}, "Totals does not have"),
    ],
)
def test_options_are_refused_at_the_call(world, options, message):
    with pytest.raises(pn.OptionError, match=message):
        fitted(world, sample=world.sample.lazy(), **options)


def test_the_missing_sampler_names_its_extra(world, monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(pn.MissingExtraError, match="'bayes'"):
        fitted(world).mean()


def test_an_establishment_survey_with_most_units_certain(vacancies):
    model = {"selection": vacancies.terms, "reference": vacancies.survey}
    fit = pn.two_arm(vacancies.sample, vacancies.target, **model, **SHORT | {"draws": 400})
    other = pn.ipw(vacancies.sample, vacancies.target, **model).mean()
    assert abs(fit.mean()["estimate"][0] - other["estimate"][0]) < 1.5 * other["se"][0]
    assert fit.summary()["weight_sum"][0] == pytest.approx(51_870, rel=0.15)
