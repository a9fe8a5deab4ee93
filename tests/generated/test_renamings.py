"""A renaming of levels and columns, a type, a scale or an order leaves every result as it is.

Two kinds of fit depend on the order of levels, though never on their names. Seeded draws and
folds go by a row's coded values, and a penalty, a prior or a distance singles out the baseline.
These get new names in the old order. Seeded draws also go by a row's numbers, so they keep their
scale.
"""

import warnings
import zlib
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial

import polars as pl
import pytest
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import polars_nonprob as pn
from polars_nonprob.data.formula import parse
from tests.catalogue import CATALOGUE as ESTIMATORS
from tests.support import TERMS, make_world

PATTERNS = ["^.*$", "*", "^r.*$", "^$", "^($", "^[0-9]$"]
INTERNAL = "0 1 2 key weight blank row literal len stratum0 cluster0 label kind Intercept class"
ODD = ["a b", " a", "a:b", "a[b]", "a.b", "`", "C(x)", "x + z", "płeć", "年齢", "<b>&'\"", "\\", ""]
OUTPUTS = ["target", "estimate", "n", "level", "term", "propensity", "fit", "replicate"]
COLUMN_NAMES = [*PATTERNS, *INTERNAL.split(), *ODD, *OUTPUTS]
LEVEL_NAMES = [*PATTERNS, *ODD, "key", "Intercept", "(missing)", "null", "Yes", "no", "B", "b", "7"]
LEVELS = {"g": "a b c", "area": "east north south west", "party": "left middle right"}
ADDED = "added"
TEXT_TYPES = ["String", "Categorical", "Enum"]
FLAG_TYPES = [pl.Int64, pl.Boolean, pl.UInt8, pl.Float32, pl.String]
NUMBER_TYPES = [pl.Float64, pl.Float32, pl.Decimal(20, 6)]
FLAG_WORDS = [("no", "Yes"), ("FALSE", "true"), ("Yes", "no"), ("b", "a"), ("*", "7")]
SCALES = [(1.0, 0.0), (2.0**-30, 0.0), (2.0**30, 0.0), (1.0, 2.0**30), (1000.0, -7.0)]


@cache
def frames(coarse):
    """The sample and the survey, with instruments, and an x that every type holds exactly."""
    world = make_world(size=2500, survey_size=300)
    x, y, z, g = map(pl.col, "xyzg")
    exact = (x > 0) - 0.75 if coarse else (x * 64).round() / 64
    noise = y - 0.8 * x - 0.4 * (g.rank("dense") - 1) + 0.5 * pl.col("flag")
    people = world.population.select("z", lift=noise + (z * 77).sin())
    pull = (z * 1000).sin().alias("pull")
    return tuple(
        rows.with_columns(exact, own, times=1 + (z > 1))
        .join(people, on="z", maintain_order="left")
        .with_row_index("id")
        .with_columns(home=pl.col("id") // 3)
        for rows, own in ((world.sample, pull + 0.6), (world.rows, pull * 2))
    )


COLUMNS = list(dict.fromkeys(name for frame in frames(False) for name in frame.columns))


@dataclass(frozen=True)
class Disguise:
    """Other names, types, units and orders for the same data. The default changes nothing."""

    columns: dict = field(default_factory=lambda: {name: name for name in COLUMNS})
    levels: dict = field(default_factory=lambda: {k: v.split() for k, v in LEVELS.items()})
    #: For the sample and for the survey: the types of text, of flag and of x.
    types: tuple = (("String", pl.Int64, pl.Float64),) * 2
    words: tuple = FLAG_WORDS[0]
    scale: tuple = SCALES[0]
    shuffle: int | None = None
    reverse_design: bool = False
    formula: bool = False
    lazy: bool = False

    def frame(self, frame, side):
        text, flag, number = self.types[side]
        for name in set(LEVELS) & set(frame.columns):
            new = self.levels[name]
            dtype = pl.Enum(["unused", *sorted(new)]) if text == "Enum" else getattr(pl, text)
            values = pl.col(name).replace_strict(LEVELS[name].split(), new)
            frame = frame.with_columns(values.cast(dtype).alias(name))
        words = pl.col("flag").replace_strict([0, 1], list(self.words)).alias("flag")
        frame = frame.with_columns(
            words if flag == pl.String else pl.col("flag").cast(flag),
            (pl.col("x") * self.scale[0] + self.scale[1]).cast(number),
        )
        if side and self.reverse_design:
            frame = frame.with_columns((-pl.col("stratum", "psu") + 20).cast(pl.String))
        if self.shuffle is not None:
            frame = frame.sample(fraction=1.0, shuffle=True, seed=self.shuffle)
            frame = pl.concat([frame[:9], frame[9:]], rechunk=False).select(frame.columns[::-1])
        frame = pl.DataFrame({self.columns[series.name]: series for series in frame})
        return frame.lazy() if self.lazy else frame

    def translated(self, option):
        """An option with the new names of any columns that it names."""
        if isinstance(option, dict):
            return {self.translated(key): value for key, value in option.items()}
        if isinstance(option, list):
            return [self.translated(item) for item in option]
        return self.columns.get(option, option) if isinstance(option, str) else option

    def terms(self, text):
        terms = [[self.columns[atom.column] for atom in term] for term in parse(text).terms]
        if not self.formula:
            return [term[0] if len(term) == 1 else pn.interaction(*term) for term in terms]
        return " + ".join(":".join(f"`{n.replace('`', '``')}`" for n in term) for term in terms)

    def fit(self, name, setup, **options):
        entry, new = ESTIMATORS[name], self.columns
        entry = replace(
            entry,
            options={key: self.translated(value) for key, value in entry.options.items()},
            extra={key: self.translated(value) for key, value in entry.extra.items()},
        )
        sample, rows = frames(entry.coarse)
        if setup == "poll":
            sample = sample.with_columns(pl.when(pl.col("id") % 7 > 0).then("y"))
            rows = rows.with_columns(pl.col("d") / pl.col("d").mean())
            options["target_nulls"] = "skip"
            if "trim" in entry.options:
                options["trim"] = pn.Trim(1.5, relative=True)
        elif setup == "holes":
            sample, rows = sample.filter(pl.col("g") != "c"), rows.filter(pl.col("g") != "a")
            options |= {"unlisted": "keep", "empty": "skip"}
        sample, rows = self.frame(sample, 0), self.frame(rows, 1)
        design = {"weights": new["d"], "strata": new["stratum"], "clusters": new["psu"]}
        if setup == "clusters":
            design["calibrated"], options["clusters"] = self.terms("g + flag"), new["home"]
        reference = pn.Survey(rows, **design)
        terms = getattr(entry, "terms", TERMS)
        if setup == "bootstrap":
            options["variance"] = pn.Bootstrap(3)
        elif setup == "population":
            reference = pn.Population(rows, count=new["d"])
            options["case_weights"] = new["times"]
        elif setup == "totals":
            reference = self.totals(frames(entry.coarse)[1])
        elif setup == "cross":
            terms += " + g:flag"
        elif setup == "bare cross":
            terms = terms.replace(" + flag", "").replace(" + g", "") + " + g:flag"
        return entry(sample, reference, self.terms(terms), target=new["y"], **options), rows

    def totals(self, rows):
        size, d = rows["d"].sum(), pl.col("d")
        known = rows.select((pl.col("x", "flag", "pull", "lift") * d).sum()).row(0, named=True)
        known["x"] = known["x"] * self.scale[0] + size * self.scale[1]
        if self.words in FLAG_WORDS[2:]:
            known["flag"] = dict(
                zip(self.words, [size - known["flag"], known["flag"]], strict=True)
            )
        for name in ("g", "area"):
            counts = rows.group_by(name).agg(d.sum()).sort(name)["d"]
            known[name] = dict(zip(self.levels[name], counts, strict=True))
        return pn.Totals(self.translated(known), size=size)

    def by(self, name):
        """A domain's column. One that is named as a column of the result needs an alias."""
        new = self.columns[name]
        return pl.col(new).alias(name) if new in OUTPUTS else new

    def restored(self, result, **labels):
        """The numbers of a result by its labels: new column names, with the column of origin."""
        result, columns = result.lazy().collect(), {}
        for series in result:
            origin, values = labels.get(series.name), series.alias("")
            if origin is not None:
                old = dict(zip(self.levels[origin], LEVELS[origin].split(), strict=True))
                columns[f"label {len(columns)}"] = [old[value] for value in values]
            elif series.name in ("target", "numerator", "denominator"):
                columns[series.name] = [self.original(value) for value in values]
            else:
                columns[series.name] = values
        restored = pl.DataFrame(columns)
        return restored.sort(pl.selectors.string(), maintain_order=True)

    def original(self, name):
        old = {new: old for old, new in self.columns.items()}
        return "y/lift" if name == f"{self.columns['y']}/{self.columns['lift']}" else old[name]

    def grouped(self, method, *arguments, **labels):
        by = self.by("area")
        shown = by if isinstance(by, str) else "area"
        return self.restored(method(*arguments, by=by), **{shown: "area"}, **labels)

    def contrast(self, fit):
        by, within = self.by("area"), self.by("g")
        area, g = (v if isinstance(v, str) else k for k, v in (("area", by), ("g", within)))
        found = fit.contrast(by, within=within, baseline=self.levels["area"][1])
        return self.restored(found, **{area: "area", f"{area}_baseline": "area", g: "g"})

    def rows(self, result):
        """The ids of a row-by-row result, and the columns that it added."""
        result = result.lazy().collect()
        added = [series for series in result if series.name.startswith(ADDED)]
        return pl.DataFrame([result.get_column(self.columns["id"]).alias("id"), *added]).sort("id")

    def added(self, method, *arguments):
        """A row-by-row result under names that cannot clash, with whichever outputs it has."""
        names = {"name": ADDED, "propensity": f"{ADDED} propensity"}
        for chosen in (names, {"name": ADDED}):
            with suppress(pn.OptionError):
                return self.rows(method(*arguments, **chosen))
        return self.rows(method(*arguments, propensity=names["propensity"]))

    def table(self, fit):
        found = fit.table([self.columns["party"], self.columns["y"]], by=self.columns["area"])
        found = numbers(found, "n", "estimate", "se", "ci_lower", "ci_upper")
        return found.filter(pl.col("n") > 0, pl.col("estimate") != 0).sort("n", "estimate")

    def balance(self, fit):
        g, x = self.columns["g"], self.columns["x"]
        found = fit.balance([g, pn.number(x)]).lazy().collect()
        old = {f"{g}[{new}]": k for k, new in enumerate(self.levels["g"])} | {x: 3}
        found = found.with_columns(term=pl.Series([old[term] for term in found["term"]]))
        return found.select("term", "smd_before", "smd_after").sort("term")


def numbers(result, *names):
    return result.lazy().collect().select(names)


RESULTS = {
    "mean": lambda d, fit, rows: d.restored(fit.mean()),
    "mean by": lambda d, fit, rows: d.grouped(fit.mean),
    "details": lambda d, fit, rows: d.grouped(partial(fit.mean, details=True)),
    "total by": lambda d, fit, rows: d.grouped(fit.total),
    "proportion": lambda d, fit, rows: d.grouped(fit.proportion, d.columns["party"], level="party"),
    "quantile": lambda d, fit, rows: d.grouped(fit.quantile, 0.4),
    "ratio": lambda d, fit, rows: d.grouped(fit.ratio, d.columns["y"], d.columns["lift"]),
    "contrast": lambda d, fit, rows: d.contrast(fit),
    "sensitivity": lambda d, fit, rows: d.grouped(fit.sensitivity, [0.0, 0.1]),
    "compare": lambda d, fit, rows: d.grouped(pn.compare, {"^.*$": fit, "*": fit}),
    "weights": lambda d, fit, rows: d.added(fit.weights),
    "scaled weights": lambda d, fit, rows: d.added(partial(fit.weights, scale="mean")),
    "imputed": lambda d, fit, rows: d.rows(fit.imputed(ADDED)),
    "predict": lambda d, fit, rows: d.added(fit.predict, rows),
    "balance": lambda d, fit, rows: d.balance(fit),
    "table": lambda d, fit, rows: d.table(fit),
    "test": lambda d, fit, rows: numbers(
        fit.test(d.columns["party"], d.columns["area"]), "statistic", "p_value"
    ),
    "regress": lambda d, fit, rows: numbers(
        fit.regress(d.columns["y"], d.terms("lift + pull")), "estimate", "se"
    ),
    "replicates": lambda d, fit, rows: numbers(fit.replicates(), "replicate", "estimate"),
    "replicate_weights": lambda d, fit, rows: d.rows(fit.replicate_weights(ADDED)),
}
SETUPS = [
    "survey",
    "bootstrap",
    "population",
    "totals",
    "cross",
    "bare cross",
    "poll",
    "holes",
    "clusters",
]
#: Setups that few estimators take, so that a short run would seldom draw them.
ALWAYS = [("calibrate", "holes"), ("trimmed", "poll"), ("doubly_robust", "clusters")]


@cache
def originals(name, setup):
    """The results that an estimator gives on the data as they are. It may refuse a setup."""
    plain, found = Disguise(), {}
    with suppress(pn.NonprobError):
        fit, rows = plain.fit(name, setup)
        for result, compute in RESULTS.items():
            with suppress(pn.NonprobError):
                found[result] = compute(plain, fit, rows)
    compared = {"balance"} if ESTIMATORS[name].referenced else set()
    assert (name, setup) not in ALWAYS or (found.keys() >= {"mean", "scaled weights"})
    assert setup != "survey" or found.keys() >= {"mean", "mean by", "contrast", *compared}
    return found


@cache
def is_seeded(name):
    other = Disguise().fit(name, "survey", seed=1)[0].mean()
    first = originals(name, "survey")["mean"]
    return not other.select("estimate", "se").equals(first.select("estimate", "se"))


@st.composite
def disguises(draw, name, seeded):
    def names(pool, count):
        # The simplest example differs between estimators, and always has a pattern.
        start = zlib.crc32(name.encode()) % len(pool)
        return draw(st.permutations(pool[start:] + pool[:start]))[:count]

    entry = ESTIMATORS[name]
    chosen = names(COLUMN_NAMES, len(COLUMNS))
    columns = dict(zip(COLUMNS, chosen, strict=True))
    if unused := [pattern for pattern in PATTERNS if pattern not in chosen]:
        columns[draw(st.sampled_from(["area", "y", "g", "x", "party", "d"]))] = unused[0]
    has_baseline = {"coding", "scale"} & entry.exempt.keys() or "penalty" in entry.options
    levels = {key: names(LEVEL_NAMES, len(old.split())) for key, old in LEVELS.items()}
    if seeded or has_baseline:
        levels = {key: sorted(new) for key, new in levels.items()}
    scale = SCALES[0] if seeded or "scale" in entry.exempt else draw(st.sampled_from(SCALES))
    kinds = TEXT_TYPES, FLAG_TYPES, NUMBER_TYPES if scale == SCALES[0] else NUMBER_TYPES[:1]
    words = draw(st.sampled_from(FLAG_WORDS[:2] if seeded or has_baseline else FLAG_WORDS))
    if words in FLAG_WORDS[2:]:
        kinds = kinds[0], [pl.String], kinds[2]
    types = st.tuples(*map(st.sampled_from, kinds))
    return Disguise(
        columns,
        levels,
        (draw(types), draw(types)),
        words,
        scale,
        shuffle=draw(st.integers(0, 9)),
        reverse_design=not seeded and draw(st.booleans()),
        formula=draw(st.booleans()),
        lazy=draw(st.booleans()),
    )


@pytest.mark.parametrize(("name", "setup_given"), [*((name, None) for name in ESTIMATORS), *ALWAYS])
def test_a_disguise_changes_no_result(name, setup_given):
    @seed(zlib.crc32(name.encode()))
    @settings(max_examples=max(2, settings().max_examples // 10), phases=[Phase.generate])
    @given(st.data())
    def check(data):
        setup = data.draw(st.sampled_from([setup_given] if setup_given else SETUPS))
        setup = setup if originals(name, setup) else "survey"
        disguise = data.draw(disguises(name, setup == "bootstrap" or is_seeded(name)))
        fit, rows = disguise.fit(name, setup)
        for result, expected in originals(name, setup).items():
            try:
                found = RESULTS[result](disguise, fit, rows)
                assert_frame_equal(found, expected, rel_tol=1e-5, abs_tol=1e-6)
            except Exception as error:
                error.add_note(f"The result was {result!r}.")
                raise

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pn.NonprobWarning)
        check()
