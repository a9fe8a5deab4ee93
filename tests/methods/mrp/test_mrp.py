import pickle

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logit

import polars_nonprob as pn
from tests.support import assert_same, design_variance

TARGETS = {"gaussian": "y", "binomial": "binary"}
FAMILIES = pytest.mark.parametrize("family", TARGETS)


def make(seed=0, size=700, sd=0.7):
    """A sample, and a survey with unequal weights. Both have 12 areas and 5 sectors."""
    rng = np.random.default_rng(seed)
    by_area, by_sector = rng.normal(0, sd, 12), rng.normal(0, 0.5, 5)

    def units(count, shares):
        area, sector = rng.choice(12, count, p=shares / shares.sum()), rng.integers(5, size=count)
        x = rng.standard_normal(count)
        eta = 0.3 + 0.6 * x + by_area[area] + by_sector[sector]
        columns = {"area": [f"a{k:02}" for k in area], "sector": sector, "x": x}
        return pl.DataFrame(columns).with_columns(
            y=eta + rng.standard_normal(count), binary=(eta > rng.logistic(size=count)).astype(int)
        )

    rows = units(500, np.ones(12)).drop("y", "binary")
    design = {"stratum": rng.integers(3, size=500), "psu": rng.integers(9, size=500)}
    return units(size, 1.0 + np.arange(12)), rows.with_columns(
        d=rng.uniform(200, 600, 500), **design
    )


SAMPLE, ROWS = make()


def fit(sample=SAMPLE, rows=ROWS, family="gaussian", target=None, **options):
    survey = pn.Survey(rows, weights="d", strata="stratum", clusters="psu")
    defaults = {"outcome": "x", "varying": ["area", "sector"], "reference": survey}
    target = TARGETS[family] if target is None else target
    return pn.mrp(sample, target, family=family, **defaults | options)


def part(found, model):
    return found.coefficients().filter(model=model)


def test_vacancies_match_lme4s_published_values(vacancies):
    found = vacancies.sample.nonprob.mrp(
        vacancies.target,
        outcome="private + size",
        varying=["region", "nace"],
        family="binomial",
        reference=vacancies.survey,
    )
    assert found.mean()["estimate"].item() == pytest.approx(0.70314, abs=1e-5)
    sds = dict(part(found, "sd").select("term", "estimate").rows())
    assert sds == pytest.approx({"region": 0.1407, "nace": 0.9393}, abs=1e-4)


def test_against_lme4_with_a_crossed_term_and_a_new_level(r):
    sample = SAMPLE.filter(pl.col("area") != "a03")
    expected = r(
        """library(lme4)
        show <- function(m) {
          v <- sapply(VarCorr(m)[c("area", "sector", "area:sector")], c)
          cell <- function(frame) paste(frame$area, frame$sector)
          new <- v[1] * (!rows$area %in% sample$area) + v[3] * (!cell(rows) %in% cell(sample))
          z <- qnorm(ppoints(2000))
          eta <- predict(m, rows, allow.new.levels = TRUE) + outer(sqrt(new), z)
          c(fixef(m), sqrt(v), weighted.mean(rowMeans(family(m)$linkinv(eta)), rows$d))
        }
        f <- y ~ x + (1 | area) + (1 | sector) + (1 | area:sector)
        c(show(lmer(f, sample, control = lmerControl("bobyqa"))),
          show(glmer(update(f, binary ~ .), sample, binomial,
                     glmerControl("bobyqa", tolPwrss = 1e-12))))""",
        sample=sample,
        rows=ROWS,
    )
    for family, values in zip(TARGETS, expected.reshape(2, -1), strict=True):
        with pytest.warns(pn.NonprobWarning, match="sample lacks: 'a03'"):
            found = fit(sample, family=family, varying="area * sector")
            beta, sds = part(found, "outcome")["estimate"], part(found, "sd")["estimate"][:3]
        assert [*beta, *sds, found.mean()["estimate"].item()] == pytest.approx(values, abs=2e-4)


def test_the_binomial_likelihood_against_lme4(r):
    expected = r(
        """m <- lme4::glmer(binary ~ x + (1 | area) + (1 | sector), sample, binomial,
                            lme4::glmerControl("bobyqa", tolPwrss = 1e-12))
        c(attr(logLik(m), "df"), logLik(m), AIC(m))""",
        sample=SAMPLE,
    )
    found = fit(family="binomial", varying="area + sector").likelihood()
    assert found.row(0)[2:] == pytest.approx(expected, abs=1e-5)
    assert fit(varying="area + sector").likelihood().row(0)[2:] == (5, None, None)


def dense_columns(frame):
    areas = frame["area"].to_numpy()[:, None] == np.array([f"a{k:02}" for k in range(12)])
    return np.column_stack([np.ones(frame.height), frame["x"], areas]).astype(float)


@pytest.mark.parametrize("sd", [0.7, 0.0])
def test_variances_against_integration_by_brute_force(sd):
    sample, rows = make(5, 300, sd)
    sample = sample.filter(pl.col("area") != "a04")
    if not sd:
        sample = sample.with_columns(pl.col("y", "x") - pl.col("y", "x").mean().over("area") / 2)
    found = fit(sample, rows, varying="area")
    with pytest.warns(pn.NonprobWarning, match="sample lacks|no rows"):
        areas, contrasts = found.mean(by="area"), found.contrast("area")
    tau, sigma = part(found, "sd")["estimate"]
    assert (tau == 0) == (sd == 0)
    x, y, z, d = dense_columns(sample), sample["y"].to_numpy(), dense_columns(rows), rows["d"]

    def given_sd(s):
        precision = x.T @ x / sigma**2 + np.diag([0, 0] + [s**-2] * 12)
        theta = np.linalg.solve(precision, x.T @ y / sigma**2)
        density = (theta @ precision @ theta - np.linalg.slogdet(precision)[1]) / 2 - 12 * np.log(s)
        return theta, np.linalg.inv(precision), density + np.log(s) - 2 * s / y.std()

    mode, grid = given_sd(max(tau, 1e-9))[0], np.arange(0.001, 5, 0.002)
    thetas, covariances, densities = map(np.array, zip(*map(given_sd, grid), strict=True))
    weights = np.exp(densities - densities.max())
    errors = covariances + np.einsum("gi,gj->gij", thetas - mode, thetas - mode)
    covariance, tolerance = np.average(errors, 0, weights), 1e-4
    if tau == 0:
        upper = np.searchsorted(np.cumsum(weights), 0.95 * weights.sum())
        covariance, tolerance = errors[upper], 0.01
    member = z[:, 2:].T * d.to_numpy()
    means = member @ z / member.sum(axis=1, keepdims=True)
    for frame, rows_of in ((areas, means), (contrasts, means[1:] - means[0])):
        assert frame["estimate"].to_numpy() == pytest.approx(rows_of @ mode, abs=1e-7)
        expected = np.sqrt(np.diag(rows_of @ covariance @ rows_of.T))
        assert frame["se_sample"].to_numpy() == pytest.approx(expected, rel=tolerance)
    standard_errors = found.coefficients()["se"].to_numpy()
    assert standard_errors[:14] == pytest.approx(np.sqrt(np.diag(covariance)), rel=tolerance)
    assert standard_errors[14] ** 2 == pytest.approx(
        np.average((grid - tau) ** 2, 0, weights), 1e-3
    )
    whole = found.mean().row(0, named=True)
    linearised = (z @ mode - whole["estimate"]) / d.sum()
    assert whole["se_reference"] ** 2 == pytest.approx(design_variance(rows, linearised), rel=1e-6)


def test_standard_errors_do_not_jump_where_an_sd_leaves_zero():
    """The areas' means are stretched until their SD is just above 0, and then further."""
    rng = np.random.default_rng(0)
    area, noise, effect = (
        np.repeat(np.arange(12), 20),
        rng.normal(size=(12, 20)),
        rng.normal(size=12),
    )
    noise -= noise.mean(axis=1, keepdims=True)
    effect *= np.sqrt((noise**2).sum() / (12 * 19) / 20) / effect.std(ddof=1)
    census = pn.Population(
        pl.DataFrame({"area": np.arange(12), "n": 1000 + np.arange(12)}), count="n"
    )
    sds, errors = [], []
    for stretch in (0.999, 1.001, 1.15):
        sample = pl.DataFrame({"area": area, "y": noise.ravel() + stretch * effect[area]})
        found = pn.mrp(sample, "y", outcome="1", varying="area", reference=census)
        sds.append(part(found, "sd")["estimate"][0])
        errors.append(found.mean(by="area")["se"].mean())
    assert sds[0] == 0 < sds[1] < sds[2]
    assert errors[1] == pytest.approx(errors[0], rel=0.01)
    assert errors[2] < 0.9 * errors[0]


@FAMILIES
@pytest.mark.parametrize(
    "variance", [pn.Bootstrap(300), pn.Jackknife(150), pn.BRR(128), pn.MiniBootstrap(150)]
)
def test_replicates_agree_with_the_posterior_even_without_rows(family, variance):
    found = fit(SAMPLE.filter(pl.col("area") != "a05"), family=family)
    resampled = found.update(variance=variance)
    with pytest.warns(pn.NonprobWarning, match="sample lacks|no rows"):
        left, right = found.mean(by="area"), resampled.mean(by="area")
    assert right["estimate"].to_list() == left["estimate"].to_list()
    assert right["se"][5] == pytest.approx(left["se"][5], rel=0.1)
    assert (right["se"] / left["se"]).mean() == pytest.approx(1, abs=0.12)
    assert (resampled.coefficients()["se"] / found.coefficients()["se"] - 1).abs().max() < 0.25


def test_percentile_intervals_of_a_new_level_are_as_wide_as_normal_ones():
    found = fit(SAMPLE.filter(pl.col("area") != "a05"), variance=pn.Bootstrap(300))
    with pytest.warns(pn.NonprobWarning, match="sample lacks|no rows"):
        row = found.mean(by="area", interval="percentile").row(5, named=True)
    assert row["ci_upper"] - row["ci_lower"] == pytest.approx(3.92 * row["se"], rel=0.15)


def test_binomial_intervals_are_symmetric_in_the_logit():
    areas = fit(family="binomial").mean(by="area", interval="normal")
    low, middle, high = logit(areas.select("ci_lower", "estimate", "ci_upper").to_numpy().T)
    assert high - middle == pytest.approx(middle - low)


def test_proportions_keep_the_variance_of_the_mean():
    found = fit(family="binomial")
    shares = found.proportion("binary", by="area").filter(level=1).drop("level")
    assert_same(shares, found.mean(by="area"), 1e-5)
    thirds = fit().proportion((pl.col("y") > 0).cast(int) + (pl.col("y") > 1))
    assert thirds["estimate"].sum() == pytest.approx(1)
    assert thirds["se"].min() > 0.01


@FAMILIES
@settings(max_examples=4)
@given(seed=st.integers(0, 100), scale=st.sampled_from([1e-9, 1e9]))
def test_order_scale_and_case_weights_do_not_matter(family, seed, scale):
    counts = np.random.default_rng(seed).integers(0, 4, SAMPLE.height)
    repeated = SAMPLE[np.repeat(np.arange(SAMPLE.height), counts)]
    weighted = SAMPLE.with_columns(pl.col("x") * scale, pl.col("sector").cast(str), w=counts)
    rows = ROWS.with_columns(pl.col("x") * scale, pl.col("area").cast(pl.Categorical))
    found = fit(weighted.reverse(), rows.reverse(), family, case_weights="w")
    assert_same(found.mean(), fit(repeated, family=family).mean(), 1e-7)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_the_units_of_a_gaussian_target_do_not_matter(scale, shift):
    found, plain = fit(target=pl.col("y") * scale + shift).mean(), fit().mean()
    assert (found["estimate"].item() - shift) / scale == pytest.approx(plain["estimate"].item())
    assert found["se"].item() / scale == pytest.approx(plain["se"].item(), rel=1e-5)


def test_many_chunks_equal_cells():
    sample = SAMPLE.with_columns(w=60)
    noise = np.random.default_rng(0).normal(0, 1e-10, 60 * SAMPLE.height)
    rows = pl.concat([sample] * 60).with_columns(pl.col("x") + noise)
    cells = fit(sample, family="binomial", case_weights="w")
    assert_same(fit(rows, family="binomial").mean(), cells.mean(), 1e-6)


def test_totals_equal_the_population_that_they_sum():
    population = ROWS.with_columns(pl.col("d").round())
    known = {
        name: dict(population.group_by(name).agg(pl.sum("d")).rows()) for name in ("area", "sector")
    }
    totals = pn.Totals(
        known | {"x": population["x"].dot(population["d"])}, size=population["d"].sum()
    )
    sample = SAMPLE.filter(pl.col("area") != "a05")
    with pytest.warns(pn.NonprobWarning, match="sample lacks: 'a05'"):
        expected = fit(sample, reference=pn.Population(population, count="d")).mean()
        assert_same(fit(sample, reference=totals).mean(), expected, 1e-7)
    with pytest.raises(pn.OptionError, match="Totals"):
        fit(family="binomial", reference=totals)


def test_other_results():
    found = fit(target=["y", "binary"])
    assert_same(found.mean().head(1), fit().mean())
    imputed = found.imputed()
    total = imputed["y"].dot(imputed["d"])
    assert found.total()["estimate"][0] == pytest.approx(total)
    assert fit(pop_size=1e6).mean()["estimate"].item() == pytest.approx(total / 1e6)
    assert_same(found.predict(ROWS), imputed)
    assert found.summary().select("estimator", "model").row(0) == ("mrp", "multilevel")
    assert "area[a00]" in found.balance()["term"]
    assert_same(pickle.loads(pickle.dumps(found)).mean(), found.mean())
    assert_same(found.update(start=found.coefficients()).mean(), found.mean(), 1e-7)
    bare = fit(variance=None, family="binomial", outcome="1")
    assert bare.coefficients()["se"].is_null().all()
    assert bare.mean().select("se", "ci_lower").row(0) == (None, None)


def test_nothing_is_read_until_collect():
    def unreadable():
        raise AssertionError("read")

    found = fit(pl.defer(unreadable, schema=SAMPLE.schema), family="binomial")
    assert found.coefficients().collect_schema() == fit().coefficients().schema
    assert found.mean(by="area").collect_schema() == fit().mean(by="area").schema


@pytest.mark.parametrize("level", ["first", "last"])
def test_a_separated_fixed_effect_predicts_its_limit(level):
    group = pl.when(pl.col("x") > 1).then(pl.lit(level)).otherwise(pl.lit("k")).alias("group")
    sample = SAMPLE.with_columns(group, binary=pl.col("binary") * (pl.col("x") <= 1))
    found = fit(sample, ROWS.with_columns(group), "binomial", outcome="group")
    with pytest.warns(pn.NonprobWarning, match="separated"):
        groups = found.mean(by="group")
    assert groups.filter(group=level)["estimate"].item() < 1e-8
    rest = fit(
        sample.filter(group="k"), ROWS.filter(pl.col("x") <= 1), "binomial", outcome="1"
    ).mean()
    for name in ("estimate", "se_sample"):
        assert groups.filter(group="k")[name].item() == pytest.approx(rest[name].item(), rel=1e-4)
    assert part(found, "outcome")["se"][1] is None


@FAMILIES
def test_levels_with_very_many_rows(family):
    rows = ROWS.with_columns(pl.col("d") * 1e6)
    found = [fit(SAMPLE.with_columns(w=w), rows, family, case_weights="w") for w in (1e5, 1e7)]
    assert_same(*(part(f, "sd").head(2).drop("se") for f in found), 1e-3)


def test_a_large_sd_on_the_logit_scale_is_doubted():
    with pytest.warns(pn.NonprobWarning, match="approximation is poor"):
        fit(make(0, sd=7.0)[0], family="binomial").mean()


def test_a_target_of_zeros():
    with pytest.warns(pn.NonprobWarning, match="separated"):
        found = fit(SAMPLE.with_columns(binary=0), family="binomial").mean().row(0, named=True)
    assert found["estimate"] < 1e-9
    assert 0.001 < found["ci_upper"] < 0.01


def test_a_misspelt_level_is_pointed_out():
    with pytest.warns(pn.NonprobWarning, match="sample lacks: 'A01'.*'a01'"):
        fit(rows=ROWS.with_columns(pl.col("area").replace("a01", "A01"))).mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": "1"}, "no terms"),
        ({"varying": "I(sector)"}, "given as a number"),
        ({"varying": "y"}, "includes the target"),
        ({"varying": "aera"}, "Did you mean 'area'"),
        ({"outcome": "x + area"}, "'area' has no differences"),
        ({"varying": (pl.col("sector") * 0).alias("one")}, "single level"),
        ({"varying": "x", "outcome": "1"}, "a level for each row"),
        ({"family": "binomial", "target": pl.col("binary") / 2}, "0 or 1"),
        ({"family": "binomial", "target": "y"}, "between 0 and 1"),
        ({"family": "gamma", "target": "y"}, "not one of"),
        ({"target": (2 * pl.col("x")).alias("twice")}, "predict it exactly"),
        ({"target": (pl.col("sector") ** 2).alias("square")}, "within the levels of 'sector'"),
        ({"max_iter": 2}, "max_iter=2"),
        ({"start": {"z": 1.0}}, "no column 'z'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pn.NonprobError, match=message):
        fit(**options).mean()


def test_there_are_no_weights():
    with pytest.raises(pn.OptionError, match="mrp"):
        fit().weights()
