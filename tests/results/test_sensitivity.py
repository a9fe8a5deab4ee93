import numpy as np
import polars as pl
import pytest
from scipy.special import expit
from scipy.stats import norm

import polars_nonprob as pn
from tests.support import PLAIN, TERMS, assert_same, dense, dense_sandwich, make_world, triple

LINKS = {"logit": (expit, lambda x: expit(x) * expit(-x)), "probit": (norm.cdf, norm.pdf)}
MEANS = {"gaussian": lambda x: x, "binomial": expit, "poisson": np.exp}


def ipw(world, target="y", sample=None, **options):
    options = {"selection": TERMS, "reference": world.survey} | options
    return pn.ipw(world.sample if sample is None else sample, target, **options)


def robust(world, target="y", sample=None, **options):
    options = {"selection": TERMS, "outcome": TERMS, "reference": world.survey} | options
    return pn.doubly_robust(world.sample if sample is None else sample, target, **options)


FITS = pytest.mark.parametrize("fit", [ipw, robust])


@FITS
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "gee", "link": "cloglog"},
        {"method": "calibrated", "link": "probit"},
        {"pop_size": 6000},
        {"variance": pn.Jackknife(20)},
        {"variance": None},
    ],
)
def test_no_dependence_is_the_fit_itself(world, fit, options):
    found = fit(world, ["y", "binary"], **options)
    for by, statistic in ((None, "mean"), ("area", "mean"), ("area", "total")):
        varied = found.sensitivity([0.3, 0], by=by, statistic=statistic).filter(dependence=0)
        expected = getattr(found, statistic)(by=by)
        assert_same(varied.drop("dependence", "effective_size"), expected, 1e-6)


@pytest.mark.parametrize(
    ("method", "link", "family", "target"),
    [
        ("mle", "logit", None, "y"),
        ("mle", "probit", "gaussian", "y"),
        ("gee", "probit", "poisson", "count"),
        ("calibrated", "logit", "binomial", "binary"),
    ],
)
def test_against_dense_equations_that_use_the_survey(world, method, link, family, target):
    x, new, y, delta = dense(world.sample), dense(world.rows), world.sample[target].to_numpy(), 0.3
    (chance, slope), mean = LINKS[link], MEANS[family or "gaussian"]

    def h(z, gamma):
        p = chance(z @ gamma)
        factor = {"mle": slope(z @ gamma) / p / (1 - p), "gee": 1 + 0 * p, "calibrated": 1 / p}
        return z * factor[method][:, None], z * (factor[method] * p)[:, None]

    def tilted(theta):
        return chance(x @ theta[5:10] + delta * y)

    def equations(theta):
        gamma, _, beta, outside, (residual, estimate) = np.split(theta, [5, 10, 15, 20])
        (own, instrument), known, w = h(x, gamma), h(new, gamma)[1], 1 / tilted(theta)
        m, new_m = (mean(z @ outside) * bool(family) for z in (x, new))
        before = y - mean(x @ beta)
        after = np.exp(-delta * before) * (y - mean(x @ outside))
        sample = [own, instrument * w[:, None], x * before[:, None], x * after[:, None]]
        survey = [-known, -known, 0 * new, 0 * new, 0 * new_m, new_m + residual - estimate]
        return np.column_stack([*sample, w * (y - m - residual), 0 * y]), np.column_stack(survey)

    start = np.zeros(22)
    start[[0, 5]] = -1.5
    expected = dense_sandwich(equations, start, world.rows, lambda theta: 1 - tilted(theta))
    options = {"method": method, "link": link}
    fit = robust(world, target, family=family, **options) if family else ipw(world, **options)
    assert triple(fit.sensitivity(delta)) == pytest.approx(expected, rel=1e-5)


@pytest.fixture(scope="module")
def dependent():
    """A population, and a sample whose log odds rise by 0.5 for each unit of y."""
    world = make_world(3, 100_000)
    odds = -3 + 0.4 * pl.col("x") - 0.3 * pl.col("flag") + 0.5 * pl.col("y")
    luck = pl.Series(np.random.default_rng(0).logistic(size=100_000))
    return world, world.population.filter(odds > luck)


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (ipw, {}),
        (ipw, {"method": "calibrated"}),
        (robust, {"outcome": "g"}),
        (robust, {"selection": "g"}),
    ],
)
def test_the_true_dependence_removes_the_bias(dependent, fit, options):
    world, sample = dependent
    reference = world.totals if "method" in options else pn.Population(world.population)
    found = fit(world, sample=sample, reference=reference, **options).sensitivity([0, 0.5])
    ignored, assumed = (found["estimate"] - world.population["y"].mean()) / found["se"]
    assert ignored > 10
    assert abs(assumed) < 3


@FITS
def test_replicates_agree_with_the_sandwich(world, fit):
    found = fit(world, variance=pn.Bootstrap(300)).sensitivity(0.5, by="area")
    assert found["se"].to_numpy() == pytest.approx(
        fit(world).sensitivity(0.5, by="area")["se"], 0.2
    )


def test_the_default_range_and_the_order_of_rows(world):
    found = ipw(world, ["y", "binary"]).sensitivity(by="area")
    assert found["area"].is_sorted()
    assert found["target"].to_list() == (["y"] * 9 + ["binary"] * 9) * 4
    expected = np.linspace(-1, 1, 9) / world.sample["y"].std(ddof=0)
    assert found["dependence"][:9].to_numpy() == pytest.approx(expected)
    assert found["estimate"][:9].is_sorted(descending=True)
    size = ipw(world).summary()["effective_size"].item()
    assert ipw(world).sensitivity(0)["effective_size"].item() == pytest.approx(size)


@FITS
def test_tipping_points_by_domain(world, fit):
    # A corrected limit jumps where its correction starts to apply.
    found = fit(world, variance=PLAIN)
    means = found.mean(by="g")
    threshold = means["estimate"][1] + means["se"][1]
    points = found.sensitivity(0, threshold=threshold, by="g")
    assert np.sign(points["tipping_interval"]).to_list() == [-1, 0, 1]
    for k, limit in enumerate(["ci_upper", None, "ci_lower"]):
        deltas = points.select("tipping_estimate", "tipping_interval").row(k)
        there = found.sensitivity(deltas, by="g").slice(2 * k, 2)
        assert there["estimate"][0] == pytest.approx(threshold, abs=1e-6)
        assert limit is None or there[limit][1] == pytest.approx(threshold, abs=1e-4)


@FITS
def test_a_threshold_out_of_reach_has_no_tipping_point(world, fit):
    found = fit(world, "binary").sensitivity(0, threshold=1.5)
    assert found.select("threshold", "tipping_estimate", "tipping_interval").row(0) == (
        1.5,
        None,
        None,
    )
    bare = fit(world, "binary", variance=None).sensitivity(0, threshold=0.5)
    assert bare["tipping_estimate"].item() > 0
    assert bare["tipping_interval"].item() is None


@FITS
def test_units_and_case_weights_do_not_matter(world, fit):
    counts = np.random.default_rng(0).integers(3, size=world.sample.height)
    repeated = world.sample[np.repeat(np.arange(counts.size), counts)]
    moved = world.sample.with_columns(y=(pl.col("y") + 1e4) * 1e6, w=counts)
    left = fit(world, sample=moved, case_weights="w").sensitivity()
    right = fit(world, sample=repeated).sensitivity()
    assert left["estimate"].to_numpy() / 1e6 - 1e4 == pytest.approx(right["estimate"], abs=1e-6)
    assert left["se"].to_numpy() / 1e6 == pytest.approx(right["se"], rel=1e-5)


def test_the_fit_is_left_as_it_was(world):
    used, fresh = (robust(world, variance=pn.Bootstrap(20)) for _ in range(2))
    used.sensitivity(1.0)
    assert_same(used.mean(), fresh.mean())
    assert_same(used.summary(), fresh.summary())


def test_limits_of_the_fitted_models_carry_over(world):
    whole = world.population.filter(g="a")
    sample = pl.concat([whole, world.sample.filter(pl.col("g") != "a")])
    sample = sample.with_columns(binary=pl.col("binary") * (pl.col("g") != "c"))
    options = {"reference": pn.Population(world.population), "family": "binomial"}
    with pytest.warns(pn.NonprobWarning, match="separated|whole population"):
        found = robust(world, "binary", sample, **options).sensitivity([0, 1], by="g")
    assert found["estimate"][:2].to_list() == pytest.approx([whole["binary"].mean()] * 2)
    assert found["estimate"][3] < found["estimate"][2] - 0.1
    assert found["estimate"][4:].to_list() == pytest.approx([0, 0], abs=1e-8)
    assert found["se"].max() < 0.05


def test_nothing_is_read_until_collect(world):
    def unreadable():
        raise AssertionError("read")

    lazy = ipw(world, sample=pl.defer(unreadable, schema=world.sample.schema))
    expected = ipw(world).sensitivity(0, threshold=2, by="area")
    assert lazy.sensitivity(threshold=2, by="area").collect_schema() == expected.schema
    found = ipw(world, sample=world.sample.lazy()).sensitivity(0, threshold=2, by="area")
    assert_same(found.collect(), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dependence": []}, "finite number"),
        ({"dependence": "1"}, "finite number"),
        ({"dependence": [0, np.nan]}, "finite number"),
        ({"threshold": "high"}, "finite number"),
        ({"statistic": "median"}, "not one of"),
        ({"dependence": 1e4}, "nearer 0"),
        ({"by": pl.col("area").alias("dependence")}, "name of a column"),
    ],
)
def test_bad_arguments(world, options, message):
    with pytest.raises(pn.NonprobError, match=message):
        ipw(world).sensitivity(**options)


def test_fits_that_are_refused(world):
    imputing = pn.mass_impute(world.sample, "y", outcome=TERMS, reference=world.survey)
    for fit, message in [
        (imputing, "estimator, mass_impute"),
        (robust(world, minimize_bias=True), "selection model"),
        (ipw(world, None), "needs a target"),
        (ipw(world, "party"), "is text"),
    ]:
        with pytest.raises(pn.NonprobError, match=message):
            fit.sensitivity()


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": pn.Penalty("scad", strength=0.02)},
        {"penalty": pn.Penalty("lasso", strength=0.02, refit=False), "variance": None},
    ],
)
def test_penalised_models_are_taken_as_fitted(world, options):
    fit = robust(world, **options)
    found = fit.sensitivity([0, 0.3])
    assert_same(found.drop("dependence", "effective_size").head(1), fit.mean(), 1e-6)
    assert found["estimate"][1] < found["estimate"][0] - 0.1


def test_matching_is_refused(world):
    with pytest.raises(pn.OptionError, match="outcome model"):
        robust(world, model=pn.PMM()).sensitivity(0)


@pytest.mark.parametrize(
    "options",
    [{"trim": 20}, *({"method": m} for m in ("wvl", "membership", "classes", "kernel"))],
)
def test_other_selection_models_are_refused(world, options):
    survey = world.design(world.rows.with_columns(in_sample=pl.col("psu") < 3))
    fit = ipw(world, reference=survey, **options)
    with pytest.raises(pn.OptionError, match=r"sensitivity\(\) does not apply"):
        fit.sensitivity(0)
