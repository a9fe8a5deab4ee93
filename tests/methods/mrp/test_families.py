import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_softmax, logit, ndtr, softmax

import polars_nonprob as pn
from tests.methods.mrp.support import (
    AREAS,
    CELLS,
    GRADES,
    PARTIES,
    SAMPLE,
    TARGETS,
    estimates,
    fit,
    shared,
    values,
    warned,
)
from tests.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")
FAMILIES = pytest.mark.parametrize("family", TARGETS)


def test_slopes_counts_and_grades_against_lme4_and_ordinal(r):
    model, families = "sex + x + (1 + x | area) + (1 | age)", list(TARGETS)[:4]
    expected = r(
        f"""library(lme4)
        show <- function(beta, m) with(VarCorr(m), c(beta, sqrt(diag(area)), sqrt(age),
          cov2cor(area)[2], ranef(m)$area["a03", ]))
        control <- glmerControl("bobyqa", tolPwrss = 1e-12, calc.derivs = FALSE)
        glm <- function(f, family) glmer(f, sample, family, control)
        fits <- list(lmer(y ~ {model}, sample, control = lmerControl("bobyqa")),
          glm(yes ~ {model}, binomial), glm(visits ~ offset(log(months)) + {model}, poisson))
        found <- lapply(fits, function(m) show(fixef(m), m))
        m <- ordinal::clmm(ordered(grade, c("low", "middle", "high")) ~ {model}, data = sample,
          control = list(gradTol = 1e-6))
        v <- ordinal::VarCorr(m)
        c(found, m$beta, m$alpha[1], sqrt(diag(v$area)), sqrt(v$age), cov2cor(v$area)[2],
          ordinal::ranef(m)$area["a03", ], logLik(fits[[3]]), logLik(m))""",
        sample=SAMPLE,
    )
    likelihoods = []
    for family, numbers in zip(families, expected[:-2].reshape(4, -1), strict=True):
        found = fit(family, outcome=model)
        parts = [values(found, part) for part in ("outcome", "threshold", "sd", "correlation")]
        level = found.coefficients().filter(pl.col("term").is_in(["area[a03]", "x | area[a03]"]))
        own = [*parts[0], *parts[1][:1], *parts[2][:3], *parts[3], *level["estimate"]]
        assert own == pytest.approx(numbers, abs=1e-4), family
        likelihoods.append(found.likelihood()["log_likelihood"].item())
    assert likelihoods[2:] == pytest.approx(expected[-2:], abs=1e-4)


def test_the_multinomial_against_a_dense_laplace_approximation():
    cells = SAMPLE.group_by("area", "sex").agg(
        (pl.col("vote") == p).sum().alias(p) for p in PARTIES
    )
    counts, size = cells.select(PARTIES).to_numpy(), 4 + 3 * AREAS

    def matrix(frame):
        """(rows, parties, coefficients): two fixed effects a later party, then the areas'."""
        area, x = frame["area"].str.slice(1).cast(int).to_numpy(), np.zeros((frame.height, 3, size))
        for k in range(3):
            x[np.arange(frame.height), k, 4 + k * AREAS + area] = 1
            if k:
                x[:, k, 2 * k - 2], x[:, k, 2 * k - 1] = 1, frame["sex"]
        return x

    x, n = matrix(cells), counts.sum(axis=1)

    def mode(beta, sds):
        theta, prior = (
            np.append(beta, np.zeros(size - 4)),
            np.append([0] * 4, np.repeat(sds**-2, AREAS)),
        )
        for _ in range(8):
            p = softmax(x @ theta, axis=1)
            w = n[:, None, None] * p[:, :, None] * (np.eye(3) - p[:, None, :])
            hessian = x.reshape(-1, size).T @ (w @ x).reshape(-1, size) + np.diag(prior)
            score = np.einsum("ikc,ik->c", x, counts - n[:, None] * p) - prior * theta
            theta[4:] += np.linalg.solve(hessian[4:, 4:], score[4:])
        value = (counts * log_softmax(x @ theta, axis=1)).sum() - theta @ (prior * theta) / 2
        return (
            (np.linalg.slogdet(hessian[4:, 4:])[1] - np.log(prior[4:]).sum()) / 2 - value,
            theta,
            hessian,
        )

    best = minimize(lambda v: mode(v[:4], v[4:])[0], [0] * 4 + [0.5] * 3, jac="3-point", tol=1e-6)
    found = fit("multinomial", outcome="sex + (1 | area)")
    assert [*values(found, "outcome"), *values(found, "sd")] == pytest.approx(best.x, abs=1e-5)
    assert found.likelihood()["log_likelihood"].item() == pytest.approx(-best.fun)
    _, theta, hessian = mode(best.x[:4], best.x[4:])
    rows = CELLS.filter(area="a02")
    z, weight = matrix(rows), rows["count"].to_numpy() / rows["count"].sum()
    p = softmax(z @ theta, axis=1)
    slopes = np.einsum("i,ijk,ikc->jc", weight, p[:, :, None] * (np.eye(3) - p[:, None, :]), z)
    shares = found.proportion("vote", by="area").filter(area="a02")
    assert shares["estimate"].to_numpy() == pytest.approx(weight @ p, abs=1e-6)
    # The uncertainty of the SDs comes on top.
    ratio = shares["se"] / np.sqrt((slopes @ np.linalg.solve(hessian, slopes.T)).diagonal())
    assert ratio.min() > 0.99 and ratio.median() < 1.1


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_joint_shares_sum_to_one_and_serve_what_follows_from_them(family):
    found, target = shared(family), TARGETS[family]
    shares = found.proportion(target, by="area")
    assert shares.group_by("area").agg(pl.sum("estimate"))["estimate"].to_list() == pytest.approx(
        [1] * AREAS
    )
    first, second = shares["level"][:2]
    rest = found.proportion((pl.col(target) != first).alias("rest"), by="area").filter("level")
    assert rest["se"].to_numpy() == pytest.approx(shares.filter(level=first)["se"].to_numpy())
    ratio = found.ratio(pl.col(target) == first, pl.col(target).is_in([first, second]), by="area")
    draws = found.draws(by="area", n=4000).pivot("level", index=["draw", "area"], values="estimate")
    drawn = draws.group_by("area", maintain_order=True).agg(
        sd=(pl.col(first) / (pl.col(first) + pl.col(second))).std()
    )
    assert (drawn["sd"] / ratio["se"]).mean() == pytest.approx(1, abs=0.05)
    assert found.table(target, by="sex")["se"].min() > 0


def test_no_party_is_special():
    renamed = SAMPLE.with_columns(pl.col("vote").replace("blue", "yellow"))
    found = fit("multinomial", renamed).proportion("vote", by="area")
    found = found.with_columns(pl.col("level").replace("yellow", "blue")).sort("area", "level")
    assert_same(found, shared("multinomial").proportion("vote", by="area"), 1e-5)


def test_numeric_grades_have_the_mean_and_the_quantiles_of_their_shares():
    found = fit("ordinal", SAMPLE.with_columns(pl.col("grade").to_physical().cast(int) ** 2))
    shares = shared("ordinal").proportion("grade")["estimate"]
    assert found.mean()["estimate"].item() == pytest.approx(shares[1] + 4 * shares[2])
    assert found.proportion("grade")["estimate"].to_numpy() == pytest.approx(shares.to_numpy())
    assert found.quantile([shares[0] - 0.01, shares[0] + 0.01])["estimate"].to_list() == [0, 1]


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_two_levels_are_a_binomial(family):
    expected = shared("binomial").mean(by="area")
    assert_same(fit(family, target="yes").mean(by="area"), expected, 1e-6)
    assert_same(fit(family, target=pl.col("yes") == 1).mean(by="area"), expected, 1e-6)


def test_a_level_without_rows_gets_the_mean_of_such_levels():
    rows = CELLS.filter(area="a13")
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    for family, mean in (("binomial", expit), ("poisson", np.exp)):
        found = fit(family, outcome="x + (1 + x | area)")
        (a, b), (s, t), (rho,) = (values(found, part) for part in ("outcome", "sd", "correlation"))
        x = rows["x"].to_numpy()[:, None]
        eta = a + b * x + np.sqrt(s**2 + 2 * rho * s * t * x + t**2 * x**2) * nodes
        expected = np.average(mean(eta) @ weights / weights.sum(), weights=rows["count"])
        assert found.mean(by="area")["estimate"][-1] == pytest.approx(expected)


def test_an_exposure_in_the_reference_multiplies_its_rows():
    rates = shared("poisson").mean(by="sex")
    sums = SAMPLE.group_by("sex").agg(rate=pl.sum("visits") / pl.sum("months")).sort("sex")
    assert rates["naive"].to_numpy() == pytest.approx(sums["rate"].to_numpy())
    assert (rates["ci_lower"] * rates["ci_upper"]).to_numpy() == pytest.approx(
        rates["estimate"] ** 2
    )
    yearly = pn.Population(CELLS.with_columns(months=12), count="count")
    counts = fit("poisson", reference=yearly).mean(by="sex")
    assert counts["estimate"].to_numpy() == pytest.approx(12 * rates["estimate"].to_numpy())
    months = pn.Population(CELLS.rename({"count": "months"}), count="months")
    assert_same(fit("poisson", reference=months).mean(by="sex"), rates)


def test_no_events_give_poissons_own_limit():
    row = fit("poisson", SAMPLE.with_columns(visits=0)).mean().row(0, named=True)
    assert (row["ci_lower"], row["ci_upper"]) == pytest.approx(
        (0, 3.689 / SAMPLE["months"].sum()), rel=0.01
    )


def test_overdispersion_is_told_and_its_remedy_widens_the_intervals():
    noisy = SAMPLE.with_columns(pl.col("visits") * 4)
    found, mended = fit("poisson", noisy), fit("poisson", noisy, variance=pn.Bootstrap(40))
    assert (mended.mean(by="area")["se"] / found.mean(by="area")["se"]).median() > 1.5
    assert "overdispersion" in warned(found) - warned(mended) - warned(shared("poisson"))


CELLED = SAMPLE.group_by("area", "age", "sex", "x", maintain_order=True).agg(
    pl.sum("yes"), n=pl.len()
)


def test_successes_and_trials_equal_their_rows():
    padded = pl.concat(
        [CELLED, CELLED.head(1).with_columns(pl.col("yes", "n") * 0), CELLED.clear(2)]
    )
    found, expected = fit("binomial", padded.lazy(), trials="n"), shared("binomial").mean(by="area")
    assert_same(found.mean(by="area").collect(), expected, 1e-6)
    assert found.proportion("yes").collect()["n"].to_list() == [SAMPLE.height] * 2
    with pytest.raises(pn.OptionError, match="without trials="):
        found.ratio("yes", "n").collect()
    resampled = found.update(variance=pn.Bootstrap(60)).mean(by="area").collect()
    assert (resampled["se"] / expected["se"]).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("options", [{"nulls": "drop"}, {"target_nulls": "skip"}])
def test_trials_with_nulls(options):
    holed = CELLED.with_columns(pl.when(pl.int_range(pl.len()) > 2).then("yes"))
    expected = fit("binomial", CELLED[3:], trials="n").mean()
    assert_same(fit("binomial", holed, trials="n", **options).mean(), expected, 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (pl.col("yes") / pl.col("n"), "multiply it by the trials"),
        (pl.col("yes") + 50, "exceeds the trials"),
        (pl.col("n") + 0.5, "not whole"),
        (pl.when(pl.col("age") > 0).then("n"), "null trials"),
        (pl.when(pl.col("age") > 0).then("yes"), "'yes'.*null|null.*'yes'"),
    ],
)
def test_impossible_trials(change, message):
    with pytest.raises(pn.InputError, match=message):
        fit("binomial", CELLED.with_columns(change), trials="n").mean()


def test_an_answer_that_nobody_gave():
    listed = SAMPLE.with_columns(pl.col("vote").cast(pl.Enum([*PARTIES, "pink"])))
    with pytest.warns(pn.NonprobWarning, match="Nobody gave 'pink'"):
        found = fit("multinomial", listed).proportion("vote")
    assert_same(found.drop("level"), shared("multinomial").proportion("vote").drop("level"))
    for absent in ("blue", "red"):
        with pytest.warns(pn.NonprobWarning, match="separated in.*'sex'"):
            found = fit(
                "multinomial", SAMPLE.filter((pl.col("vote") != absent) | (pl.col("sex") == 0))
            )
            row = found.proportion("vote", by="sex").filter(sex=1, level=absent)
        assert row["estimate"].item() < 1e-8 and 0.002 < row["ci_upper"].item() < 0.03
    single = fit("ordinal", SAMPLE.with_columns(grade=pl.lit("low", GRADES)))
    assert single.proportion("grade")["estimate"].to_list() == pytest.approx([1])


@FAMILIES
def test_replicates_and_clusters_agree_with_the_posterior(family):
    plain = estimates(shared(family), family, by="area")["se"]
    resampled = estimates(fit(family, variance=pn.Bootstrap(60)), family, by="area")["se"]
    assert (resampled / plain).mean() == pytest.approx(1, abs=0.1)
    thrice = pl.concat([SAMPLE.with_row_index().filter(pl.col("area") != "a13")] * 3)
    seen = pn.Population(CELLS.filter(pl.col("area") != "a13"), count="count")
    clustered = estimates(fit(family, thrice, clusters="index", reference=seen), family)["se"]
    assert (
        clustered / estimates(fit(family, reference=seen), family)["se"]
    ).mean() == pytest.approx(1, abs=0.1)


@FAMILIES
def test_a_saved_model_predicts_as_the_fit(family, tmp_path):
    found = fit(
        family,
        SAMPLE.with_columns(pl.col("vote").cast(pl.Enum(PARTIES))),
        outcome="sex + (1 + x | area) + (1 | age:sex)",
    )
    predicted = found.predict(CELLS)
    assert_same(pn.load(found.save(tmp_path / "model")).predict(CELLS), predicted, 1e-7)
    means = [
        predicted[name].dot(CELLS["count"]) / CELLS["count"].sum()
        for name in predicted.columns[CELLS.width :]
    ]
    assert means == pytest.approx(estimates(found, family)["estimate"].to_list())


@pytest.mark.parametrize("family", ["binomial", "poisson", "multinomial"])
def test_many_thin_levels_bias_the_modes_but_not_the_means(family):
    rng, count = np.random.default_rng(0), 6_000
    area = rng.integers(count, size=4 * count)
    eta = rng.normal(-2, 0.8, count)[area]
    y = (
        rng.poisson(np.exp(eta))
        if family == "poisson"
        else (rng.random(area.size) < expit(eta)) * 1
    )
    y = np.where(y, 1, 2 * rng.integers(2, size=y.size)) if family == "multinomial" else y
    sample = pl.DataFrame({"area": area, "y": y})
    census = pn.Population(sample.select("area", n=10_000), count="n")
    found = pn.mrp(sample, "y", outcome="(1 | area)", family=family, reference=census)
    averaged = found.update(effects="mean")
    modes, means = (
        (f.proportion("y")[1] if family == "multinomial" else f.mean()).row(0, named=True)
        for f in (found, averaged)
    )
    assert abs(modes["estimate"] - modes["naive"]) > 2 * modes["se"]
    assert abs(means["estimate"] - means["naive"]) < 0.8 * means["se"]
    assert "plug_in_bias" in warned(found) - warned(averaged)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("ordinal", {"target": "vote"}, "Cast it to pl.Enum"),
        ("ordinal", {"outcome": "0 + x + (1 | area)"}, "thresholds"),
        ("multinomial", {"target": "y"}, "over 30 levels"),
        ("poisson", {"target": "y"}, "not be negative"),
        ("poisson", {"exposure": pl.col("months") - 1}, "negative in some rows"),
        ("poisson", {"exposure": pl.col("months").floor()}, "is 0 in"),
        ("gaussian", {"exposure": "months"}, "unless family='poisson'"),
        ("poisson", {"trials": "months"}, "unless family='binomial'"),
        ("binomial", {"trials": "age", "target": ["yes", "visits"]}, "single target"),
    ],
)
def test_refusals(family, options, message):
    with pytest.raises(pn.NonprobError, match=message):
        fit(family, **options).coefficients()


def test_the_interval_of_a_new_level_follows_its_normal_log_odds():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(1000), 30)
    sample = pl.DataFrame(
        {"area": area, "y": rng.normal(-1, 0.8, 1000)[area] > rng.logistic(size=area.size)}
    )
    census = pn.Population(pl.DataFrame({"area": range(1001), "n": 10**6}), count="n")
    found = pn.mrp(sample, "y", outcome="(1 | area)", family="binomial", reference=census)
    limits = logit(found.mean(by="area").select("ci_lower", "ci_upper").row(-1))
    below, above = ndtr((limits - values(found, "outcome")) / values(found, "sd") * [1, -1])
    assert below == pytest.approx(above, abs=0.003)
    assert 0.05 < below + above < 0.07


def test_a_party_that_stands_in_one_region_needs_a_fixed_term():
    north = (pl.col("area") < "a04").alias("north")
    sample = SAMPLE.with_columns(north).filter(pl.col("north") | (pl.col("vote") != "green"))
    census = pn.Population(CELLS.with_columns(north), count="count")
    found = fit("multinomial", sample, outcome="north + (1 | area)", reference=census)
    shares = found.proportion("vote", by="north").filter(level="green")["estimate"]
    assert shares[0] < 1e-8 and shares[1] > 0.05


def test_the_exposure_has_no_model():
    with pytest.raises(pn.OptionError, match="is the exposure"):
        shared("poisson").ratio("visits", "months")
