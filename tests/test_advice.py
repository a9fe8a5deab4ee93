"""Each message that offers a remedy is provoked, and each of its remedies is followed.

A row gives the message, a function, the arguments that provoke it, and for each remedy the
arguments that change. A remedy must give a result, and no warning.
"""

import io
import re
import warnings
from functools import cache
from operator import methodcaller as ask

import numpy as np
import polars as pl
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import LinearSVC

import polars_nonprob as pn
from tests.catalogue import make_case

ROW = pl.int_range(pl.len())
x, z, g, y, d, area, psu = map(pl.col, ("x", "z", "g", "y", "d", "area", "psu"))
OUT = object()
CHAINS = {"chains": 1, "warmup": 30, "draws": 30, "imputations": 5, "smooth": False}
USUAL = {
    "ipw": {"selection": "x + g"},
    "mass_impute": {"outcome": "x + g"},
    "doubly_robust": {"selection": "x + g", "outcome": "x + g"},
    "calibrate": {"on": "x + g"},
    "poststratify": {"on": "g"},
    "mrp": {"outcome": "x", "varying": "g"},
    "heckman": {"selection": "x + g + pull", "outcome": "x + g"},
    "nonignorable": {"selection": "x + y", "outcome": "x + lift"},
    "two_arm": {"selection": "x + g", **CHAINS},
}


def changed(frame, change):
    return change(frame) if callable(change) else frame.with_columns(change)


def result(use, both=(), sample=(), rows=(), design=(), config=(), then=None, **options):
    """`both`, `sample` and `rows` change the frames, and `then` asks the fit for a result."""
    case = make_case("ipw")
    sample = changed(changed(case.sample, both), sample)
    rows = changed(changed(case.rows, both), rows)
    design = {"weights": "d", "strata": "stratum", "clusters": "psu"} | dict(design)
    options = {"target": "y", "reference": pn.Survey(rows, **design)} | USUAL[use] | options
    given = {name: value for name, value in options.items() if value is not OUT}
    with pn.Config(**dict(config)):
        return (then or ask("mean"))(getattr(pn, use)(sample, **given))


def first(value, column):
    return pl.when(ROW < 2).then(pl.lit(value)).otherwise(column).name.keep()


def where(condition):
    return lambda frame: frame.filter(condition)


def many(change):
    return lambda frame: frame.select("g", "y")[np.arange(900_000) % frame.height].with_columns(
        change
    )


@cache
def census():
    return pn.Population(make_case("ipw").rows, count="d")


def csv(write, read=pl.read_csv, **options):
    return lambda frame: read(io.BytesIO(write(frame)), **options)


def text(encoding="utf-8", **options):
    return lambda frame: frame.with_columns(e=pl.lit("é")).write_csv(**options).encode(encoding)


def late_na(frame):
    return frame.with_columns(pl.when(ROW != 200).then(x)).write_csv(null_value="NA").encode()


def chain(use="ipw", **options):
    """Calibrate a fit's sample, with the fit as its base weights."""

    def then(fit):
        given = {name: fit._arguments[name] for name in ("frame", "target", "reference")}
        return pn.calibrate(**given | {"on": "z", "base_weights": fit} | options).mean()

    return {"use": use, "then": then}


def updated(then=None, **options):
    return {"then": lambda fit: (then or ask("mean"))(fit.update(**options))}


def bagged(bootstrap):
    return BaggingClassifier(LogisticRegression(), n_estimators=9, bootstrap=bootstrap)


def tuned(scoring):
    return GridSearchCV(LogisticRegression(), {"C": [100]}, scoring=scoring, cv=2)


BOOT = pn.Bootstrap(8)
CODE = g.replace_strict({"a": 2.0, "b": 4.0, "c": 5.0})
NOISE = [(z * (k + 50)).sin().alias(f"n{k}") for k in range(60)]
WIDE = {"sample": lambda frame: frame.gather_every(6).head(50), "both": NOISE}
MANY = ["x", pl.col(r"^n\d+$")]
DONT_KNOW = pl.when(ROW % 50 == 0).then(999)
LINEAR, LOGISTIC = LinearRegression(), LogisticRegression(C=100)
LONELY = {"rows": psu * (pl.col("stratum") > 0)}
SHIFTED = {"rows": z + 1, "on": "z", "method": "linear"}
TOTALS = {"reference": pn.Totals({"x": 0}, size=2500)}
EL = {"method": "empirical_likelihood"}
REPLICATED = {
    "rows": [(0.5 + (psu + k) % 2).alias(f"r{k}") for k in range(4)],
    "design": {"strata": None, "clusters": None, "replicates": pn.Replicates(pl.col(r"^r\d$"))},
}
TWO_VALUES = {"sample": (y > 2.5).cast(int) + 1}
AS_BINARY = {"sample": (y > 2.5).cast(int), "family": "binomial"}

# fmt: off
ADVICE = [
    # Files and columns
    ("separator=';'", "ipw", {"sample": csv(text(separator=";"))},
     {"sample": csv(text(separator=";"), separator=";")}),
    ("eol_char=", "ipw", {"sample": csv(text(line_terminator="\r"), n_rows=1, infer_schema=False),
                          "target": "e"},
     {"sample": csv(text(line_terminator="\r"), eol_char="\r"), "target": "y"}),
    ("not in UTF-8", "ipw",
     {"sample": csv(text("latin-1"), pl.scan_csv), "then": lambda f: f.weights().lazy().collect()},
     {"sample": csv(text("latin-1"), encoding="latin-1")}),
    ("null_values= for codes", "ipw",
     {"sample": csv(late_na, pl.scan_csv), "then": lambda fit: fit.mean().collect()},
     {"sample": csv(late_na, pl.scan_csv, null_values="NA"), "nulls": "indicator",
      "use": "mass_impute"}),
    ("decimal_comma=", "ipw",
     {"sample": csv(text(separator=";", decimal_comma=True), separator=";")},
     {"sample": csv(text(separator=";", decimal_comma=True), separator=";", decimal_comma=True)}),
    ("Did you mean 'flag'", "ipw", {"selection": "flags"}, {"selection": "flag"}),
    ("Did you mean 'link'", "ipw", {"links": "probit"}, {"links": OUT, "link": "probit"}),
    ("or pl.DataFrame", "ipw", {"sample": ask("to_dict")},
     {"sample": lambda frame: pl.DataFrame(frame.to_dict())}),
    ("unnest or cast", "ipw", {"both": pl.struct(x)},
     {"both": lambda frame: frame.with_columns(pl.struct(x)).unnest("x")}),
    ("Tell them apart with .alias()", "ipw", {"target": ["y", y * 2]},
     {"target": ["y", (y * 2).alias("twice")]}),
    ("Use fixed numbers in it, or add it to both", "ipw", {"selection": x - x.mean()},
     {"selection": x - 0.3}, {"both": x - x.mean(), "selection": "x"}),
    ("Leave it out of the terms", "ipw", {"selection": "x + y"}, {"selection": "x"}),
    ("Cast one of them", "ipw", {"sample": (x * 64).cast(int).cast(pl.Date)},
     {"rows": (x * 64).cast(int).cast(pl.Date)}),
    ("Cast it to a number. If the values are codes, write C(g)", "ipw",
     {"sample": CODE.cast(int).cast(pl.String), "rows": CODE}, {"selection": "x + C(g)"}),
    ("Use proportion('party')", "ipw", {"target": "party"}, {"then": ask("proportion", "party")},
     {"target": pl.col("party") == "left"}),
    ("or nulls='indicator'", "ipw", {"both": pl.when(ROW % 9 > 0).then(x)}, {"nulls": "indicator"}),
    ("turn them into nulls", "ipw", {"both": pl.when(ROW % 9 > 0).then(x).otherwise(np.inf)},
     {"both": pl.when(ROW % 9 > 0).then(x), "nulls": "indicator"}),
    ("Recode or merge these levels, or filter", "ipw", {"rows": first("d", g)},
     {"rows": first("a", g)}, {"rows": lambda frame: frame.slice(2)}),
    # Codes and case weights
    ("Write C(g) if they are codes, or I(g)", "ipw", {"both": CODE},
     {"selection": "x + C(g)"}, {"selection": "x + I(g)"}),
    ("Write C(`a b`) if they are codes, or I(`a b`)", "ipw",
     {"both": CODE.alias("a b"), "selection": ["a b"]},
     {"selection": "C(`a b`)"}, {"selection": "I(`a b`)"}),
    ("pn.factor(...) around it if they are codes, or pn.number", "ipw",
     {"both": CODE, "selection": g.alias("h")},
     {"selection": pn.factor(g.alias("h"))}, {"selection": pn.number(g.alias("h"))}),
    (".replace([999], None) on the column, and pass nulls=", "mass_impute",
     {"both": DONT_KNOW.otherwise(x).alias("x")},
     {"outcome": x.replace([999], None), "nulls": "indicator"}),
    (".replace([-99], None) on the column, and pass target_nulls='skip'", "ipw",
     {"sample": first(-99, y)}, {"target": y.replace([-99], None), "target_nulls": "skip"}),
    ("leave them out, since", "ipw", {"case_weights": 1 + z.abs() / 9}, {"case_weights": OUT},
     {"use": "calibrate", "case_weights": OUT, "base_weights": 1 + z.abs() / 9}),
    ("pass them as base_weights= instead", "poststratify", {"case_weights": 1 + z.abs() / 9},
     {"case_weights": OUT, "base_weights": 1 + z.abs() / 9}),
    # Terms
    ("use fewer terms, or merge levels.$", "calibrate", WIDE | {"on": MANY}, {"on": "x"}),
    ("mass_impute(penalty='lasso')", "mass_impute", WIDE | {"outcome": MANY}, {"penalty": "lasso"}),
    ("mass_impute(penalty='lasso')", "mrp", WIDE | {"outcome": MANY},
     {"use": "mass_impute", "penalty": "lasso"}),
    ("ipw(penalty='lasso')", "ipw", WIDE | {"selection": MANY}, {"penalty": "lasso"}),
    ("drop the term, or filter the reference", "mass_impute",
     {"sample": pl.col("flag") * 0, "outcome": "x + flag"}, {"outcome": "x"}),
    ("Lower df, or give knots=", "mass_impute",
     {"both": x.clip(0.8), "outcome": pn.spline("x", df=6)},
     {"outcome": pn.spline("x", df=3)}, {"outcome": pn.spline("x", knots=[1.5])}),
    ("Give inner knots", "mass_impute", {"outcome": pn.spline("x", knots=[0, 9])},
     {"outcome": pn.spline("x", knots=[0])}),
    ("filter the reference to this range", "mass_impute", {"sample": where(x >= 0)},
     {"rows": where(x >= 0)}),
    ("or a narrower population", "ipw", {"sample": where(x >= 0), "selection": "x"},
     {"rows": where(x >= 0)}, {"selection": x > 1}),
    ("Merge these levels with others", "ipw",
     {"rows": pl.when(g="a").then(0.5).otherwise(d).alias("d")},
     {"selection": ["x", g == "c"]}),
    # Designs and variances
    ("set lonely= to 'certainty', 'center' or 'average'", "ipw", LONELY,
     *({"design": {"lonely": name}} for name in ("certainty", "center", "average")),
     {"design": {"strata": pl.col("stratum").clip(1)}}),
    ("Give population counts", "ipw", {"design": {"fpc": pl.lit(0.1)}},
     {"design": {"fpc": pl.lit(150)}}),
    ("multiply each by 'd'", "ipw", REPLICATED,
     {"rows": [(r * d).alias(r.meta.output_name()) for r in REPLICATED["rows"]]}),
    ("use pn.Bootstrap(n) or pn.Jackknife()", "ipw", {"reference": census, "variance": pn.BRR()},
     {"variance": BOOT}, {"variance": pn.Jackknife()}),
    ("Merge rare levels, or use variance='analytic'", "ipw",
     {"both": pl.when(ROW == 0).then(pl.lit("d")).otherwise(g).alias("g"),
      "variance": pn.Jackknife(3)},
     {"variance": "analytic"}, {"both": ()}),
    ("Use interval='auto'", "ipw", {"then": ask("mean", interval="percentile")},
     {"then": ask("mean", interval="auto")}, {"variance": BOOT}),
    *(("fit.update(variance=pn.Bootstrap(500))", use, more | {"then": ask("replicates")},
       updated(ask("replicates"), variance=BOOT))
      for use, more in [("ipw", {}), ("mrp", {}), ("mass_impute", {"model": pn.PMM(k=1)})]),
    ("See draws(), or use ipw", "two_arm", {"then": ask("replicates")}, {"then": ask("draws")},
     {"use": "ipw", "variance": BOOT}),
    ("does not resample. Use pn.Bootstrap", "ipw",
     {"variance": pn.MiniBootstrap(2), "then": ask("replicate_scales")}, {"variance": BOOT}),
    ("Raise it with pn.Config(memory_budget=...), or round the target", "poststratify",
     {"config": {"memory_budget": "60MB"}, "sample": many(y + ROW / 1e6), "rows": d * 3000,
      "variance": None, "then": ask("quantile", 0.5)},
     {"config": {"memory_budget": "1GB"}}, {"sample": many(y.round())}),
    ("more may help", "ipw", {"max_iter": 1}, {"max_iter": 50}),
    ("try without them", "ipw", {"start": {"x": 500}, "max_iter": 8}, {"start": OUT}),
    ("start= does not apply", "poststratify", {"start": {"x": 1}}, {"start": OUT}),
    ("under any of 'selection', 'outcome'", "doubly_robust", {"start": {"x": 1}},
     {"start": {"outcome": {"x": 1}}}),
    # Weighting
    ("such as bounds=(0.2, 4)", "calibrate", {"method": "logit"}, {"bounds": (0.2, 4)}),
    ("themselves, use trim=", "calibrate", {"bounds": (2, 500)}, {"bounds": OUT, "trim": 500}),
    ("negative only with method='linear'", "calibrate", {"bounds": (-1, 9), "on": "g"},
     {"method": "linear"}),
    ("or widen the bounds", "calibrate", {"bounds": (0.99, 1.01)}, {"bounds": (0.1, 9)}),
    ("use method='raking' or bounds=(0, float('inf'))", "calibrate", SHIFTED,
     {"method": "raking"}, {"bounds": (0, float("inf"))}),
    *(("calibrate(method='raking') with bounds= in place of trim=", use, more | {"trim": 12},
       {"use": "calibrate", "trim": OUT, "method": "raking", "bounds": (0.2, 1.8)})
      for use, more in [("calibrate", {}), ("calibrate", EL), ("ipw", {"method": "calibrated"})]),
    ("merge cells instead", "poststratify", {"trim": (0, 0.6), "on": "g + flag"},
     {"on": g == "a", "trim": OUT}),
    ("pn.Trim(..., rescale=False)", "ipw", {"trim": 3}, {"trim": pn.Trim(3, rescale=False)},
     {"trim": 15}),
    ("pn.Trim(lower=..., upper=...)", "ipw", {"trim": (3, 15)},
     {"trim": pn.Trim(lower=3, upper=15)}),
    ("bin_intervals([30, 60], labels=False)", "poststratify", {"on": pn.spline("x")},
     {"on": (x * 30 + 45).bin_intervals([30, 60], labels=False)}),
    ("or use calibrate(), which needs only the margins", "poststratify",
     {"sample": where((g != "a") | (area != "east")), "on": "g + area"}, {"use": "calibrate"}),
    ("fit.update(trim=None, pop_size=None, variance='analytic')", "calibrate",
     EL | {"trim": 500, "variance": None, "then": ask("likelihood_interval")},
     updated(ask("likelihood_interval"), trim=None, pop_size=None, variance="analytic")),
    ("calibrate(method='empirical_likelihood')", "calibrate",
     {"then": ask("likelihood_interval")}, EL),
    ("Pick one with fit.update(target=...)", "calibrate",
     {"target": ["y", "count"], "outcome": "z", "then": ask("weights")},
     updated(ask("weights"), target="y")),
    ("only an ipw fit can be continued", "calibrate", chain("calibrate"), chain()),
    ("give both the same", "ipw", chain() | {"seed": 3}, chain(seed=3)),
    ("calibrate to pn.Totals or a pn.Population", "ipw",
     chain(reference=pn.Survey(pl.DataFrame({"z": [-1.0, 1.0], "d": 1250}), weights="d")),
     chain(), chain(reference=pn.Population(pl.DataFrame({"z": [-1.0, 1.0], "d": 1250}),
      count="d"))),
    ("Draw at most", "ipw", {"then": ask("subsample", size=300)},
     {"then": ask("subsample", size=20)}),
    ("pn.Membership('column')", "ipw", {"method": "membership", "rows": (ROW % 7 == 0).alias("m")},
     {"method": pn.Membership("m")}),
    ("Divide the reference's weights by its coverage", "doubly_robust",
     {"method": pn.TwoArm(reference_coverage=0.9)}, {"method": "two_arm", "rows": d / 0.9}),
    # Outcome models
    ("or use family='gaussian'", "mass_impute", {"family": "poisson"}, {"family": "gaussian"}),
    ("give the 0s and the 1s a row each", "mrp",
     {"sample": (y > 2.5) / 2, "family": "binomial"},
     {"sample": lambda f: pl.concat([f.with_columns(y=1, k=(y > 2.5) * 1),
                                     f.with_columns(y=0, k=2 - (y > 2.5) * 1)]),
      "case_weights": "k"}),
    ("Use mass_impute for it", "heckman", {"sample": (2 * x).alias("y")}, {"use": "mass_impute"}),
    ("Drop 'x:z'", "mass_impute", {"model": pn.Loess(), "outcome": "x * z"}, {"outcome": "x + z"}),
    ("use model=pn.NN() or pn.PMM(), or leave out model=", "mass_impute", {"model": pn.Loess()},
     {"outcome": "x"}, {"model": pn.NN()}, {"model": pn.PMM()},
     {"model": OUT, "outcome": [pn.spline("x"), "g"]}),
    ("Use model=pn.PMM(), or leave out model=", "mass_impute",
     {"model": pn.Loess(), "outcome": "x + z + flag + g + area"}, {"model": pn.PMM()},
     {"model": OUT}),
    ("Raise the span", "mass_impute", {"model": pn.Loess(span=0.005), "outcome": "x"},
     {"model": pn.Loess(span=0.5)}),
    ("Lower k", "mass_impute", {"model": pn.NN(5000)}, {"model": pn.NN(3)}),
    ("or match exactly on coarser columns", "mass_impute",
     {"model": pn.NN(40, exact=["g", "area", "flag"], bias_correction=True)},
     {"model": pn.NN(40, exact="g", bias_correction=True)}),
    ("bias_correction=True", "mass_impute", {"model": pn.NN(150)},
     {"model": pn.NN(150, bias_correction=True)}),
    ("Use match='predicted':", "mass_impute",
     {"model": pn.PMM(match="observed"), "target": y > 3.5},
     {"model": pn.PMM()}),
    ("Use match='predicted' for quantiles", "mass_impute",
     {"model": pn.PMM(match="observed"), "then": ask("quantile", 0.5)}, {"model": pn.PMM()}),
    ("Add it with update(target=...)", "mass_impute",
     {"model": pn.PMM(match="observed"), "then": ask("ratio", "y", "lift")},
     updated(ask("ratio", "y", "lift"), target=["y", "lift"])),
    ("Use 'analytic', pn.Bootstrap() or pn.MiniBootstrap()", "mass_impute",
     {"model": pn.PMM(), "variance": pn.Jackknife()},
     *({"variance": variance} for variance in ("analytic", BOOT, pn.MiniBootstrap(3)))),
    ("Move it to outcome=", "mrp", {"varying": "g + I(z)"},
     {"varying": "g", "outcome": "x + I(z)"}),
    ("with family='binomial'", "heckman", {"then": ask("quantile", 0.5)},
     {"then": None, "target": y <= 2, "family": "binomial"}),
    ("Add to selection= a term", "heckman", {"selection": "x + g"}, {"selection": "x + g + pull"}),
    # Penalties and learners
    ("refit=False needs variance=None", "mass_impute", {"penalty": pn.Penalty(refit=False)},
     {"variance": None}),
    ("In doubly_robust, use combine=True", "doubly_robust",
     {"penalty": pn.Penalty(keep_predictors=True)}, {"penalty": "scad", "combine": True}),
    ("on both or on neither", "doubly_robust", {"penalty": {"outcome": "scad"}, "combine": True},
     {"penalty": "scad"}, {"penalty": None}),
    ("Lower folds, or give the penalty a strength=", "ipw",
     {"penalty": "lasso", "design": {"clusters": "stratum", "strata": None}},
     {"penalty": pn.Penalty(folds=4)},
     {"penalty": pn.Penalty(strength=0.01)}),
    ("or doubly_robust with a penalty=", "calibrate", {"then": ask("path")},
     *({"use": use, "penalty": "lasso"} for use in ("ipw", "mass_impute", "doubly_robust"))),
    ("or None, or doubly_robust", "mass_impute", {"model": LINEAR},
     {"variance": pn.Bootstrap(2)}, {"variance": None}, {"use": "doubly_robust"}),
    ("or None, or 'analytic'", "doubly_robust", {"model": LINEAR, "variance": pn.Jackknife()},
     {"variance": "analytic"}),
    ("Use a regressor", "doubly_robust", {"model": LOGISTIC}, {"model": LINEAR}),
    ("Use one with probabilities", "doubly_robust", {"learner": LinearSVC()},
     {"learner": CalibratedClassifierCV(LinearSVC())}),
    ("Use an estimator that does", "doubly_robust",
     {"learner": KNeighborsClassifier()}, {"learner": LOGISTIC}),
    ("Set bootstrap=True", "doubly_robust",
     {"learner": bagged(False)}, {"learner": bagged(True)}),
    ("Use class_weight=None", "doubly_robust",
     {"learner": LogisticRegression(class_weight={0: 1, 1: 1.1})}, {"learner": LOGISTIC}),
    ("Use scoring='neg_log_loss'", "doubly_robust", {"learner": tuned("accuracy")},
     {"learner": tuned("neg_log_loss")}),
    # Selection on the target
    ("Fit them one at a time, or use method='empirical_likelihood'", "nonignorable",
     {"target": ["y", "count"]}, {"target": "y"}, EL),
    ("Use another estimator, or method='sample_likelihood'", "nonignorable",
     EL | {"estimator": "population"}, {"estimator": "hajek"}, {"method": "sample_likelihood"}),
    ("add its name or expression to the terms", "nonignorable", {"selection": "x"},
     {"selection": "x + y"}, {"use": "doubly_robust"}),
    ("Add one that predicts the target", "nonignorable", {"outcome": "x"}, {"outcome": "x + lift"}),
    ("Identification is weak", "nonignorable", EL | {"outcome": "x + pull"},
     {"outcome": "x + lift"}),
    ("Use method='empirical_likelihood' with this reference", "nonignorable",
     {"method": "two_sample", "reference": census}, EL),
    ("Code it as 0 and 1, and pass family='binomial'", "nonignorable", TWO_VALUES, AS_BINARY),
    ("Use weights(), or method='sample_likelihood'", "nonignorable",
     EL | {"then": lambda fit: fit.predict(make_case("ipw").rows)}, {"then": ask("weights")},
     {"method": "sample_likelihood"}),
    ("Use distances(), or plot.weights()", "nonignorable", {"then": ask("overlap")},
     {"then": ask("distances")}),
    # The Bayesian model
    ("Use 'analytic' or None. For replicates, use ipw", "two_arm", {"variance": BOOT},
     {"variance": "analytic"}, {"variance": None, "imputations": OUT}, {"use": "ipw"}),
    ("See diagnostics(), or use ipw(method='two_arm')", "two_arm", {"then": ask("likelihood")},
     {"then": ask("diagnostics")}, {"use": "ipw", "method": "two_arm"}),
    ("fit.update(threshold=None)", "two_arm", {"threshold": 0.05, "then": ask("total")},
     updated(ask("total"), threshold=None)),
    # Results
    ("by=pl.col('n').alias(...)", "ipw", {"both": g.alias("n"), "then": ask("mean", by="n")},
     {"then": ask("mean", by=pl.col("n").alias("group"))}),
    ("Choose another name with name=", "ipw", {"sample": y.alias("weight"), "then": ask("weights")},
     {"then": ask("weights", name="w")}),
    ("Bin it first, or use quantile()", "ipw", {"then": ask("proportion", "y")},
     {"then": ask("proportion", y.round())}, {"then": ask("quantile", 0.5)}),
    ("Use imputed(), or an estimator", "mrp", {"then": ask("weights")}, {"then": ask("imputed")},
     {"use": "ipw"}),
    ("has none. Use weights()", "ipw", {"then": ask("imputed")}, {"then": ask("weights")}),
    ("has none. Use distances()", "calibrate", {"then": ask("overlap")},
     {"then": ask("distances")}),
    ("has none. Use balance()", "calibrate", TOTALS | {"on": "x", "then": ask("overlap")},
     {"then": ask("balance")}),
    ("has none. Use an estimator", "mass_impute", TOTALS | {"outcome": "x", "then": ask("weights")},
     {"use": "ipw", "selection": "x"}),
    ("Any outcome model of doubly_robust", "mass_impute",
     {"model": pn.NN(), "then": ask("residuals")},
     {"use": "doubly_robust"}),
    ("mass_impute with model=pn.NN", "ipw", {"then": ask("matches")},
     {"use": "mass_impute", "model": pn.NN()}),
    ("weights the sample, such as ipw", "mrp", {"rows": x.alias("y"), "then": ask("pooled")},
     {"use": "ipw"}),
    ("Make such a fit", "calibrate", {"then": ask("sensitivity", 0.1)},
     {"use": "ipw", "method": "gee"}, {"use": "doubly_robust", "method": "calibrated"}),
    ("give values nearer 0", "ipw", {"then": ask("sensitivity", 500)},
     {"then": ask("sensitivity", 0.5)}),
]
# fmt: on


def attempt(options):
    """Arguments that belong to the function of a row are left behind by a remedy that leaves it."""
    options = dict(options)
    taken = getattr(pn, options["use"]).__signature__.parameters
    for name in ("selection", "outcome", "on", "varying"):
        if name not in taken:
            options.pop(name, None)
    if options.get("reference") is census:
        options["reference"] = census()
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "The chains may not represent")
        return result(**options)


@pytest.mark.parametrize("row", ADVICE, ids=lambda row: f"{row[1]}: {row[0]}")
def test_remedies_work(row):
    message, use, wrong, *remedies = row
    pattern = re.escape(message.removesuffix("$")) + "$" * message.endswith("$")
    with pytest.raises((pn.NonprobError, pn.NonprobWarning), match=pattern):
        attempt({"use": use} | wrong)
    assert remedies
    for remedy in remedies:
        found = attempt({"use": use} | wrong | remedy)
        assert found.height
        for name in {"estimate", "weight"} & set(found.columns):
            assert found[name].is_finite().fill_null(False).all()
