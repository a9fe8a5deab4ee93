"""The sections of a report that each show one result."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence

import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.references import WeightedFile
from polars_nonprob.results.report.document import (
    COUNT,
    PERCENT,
    TWO_PLACES,
    Cell,
    Number,
    Part,
    Row,
    Section,
    Style,
    visible,
)
from polars_nonprob.results.report.meanings import MEANINGS
from polars_nonprob.results.report.results import BANDS, Record, Results

#: The labels of a row's group, and its own cells.
_Led = tuple[Sequence[str], Sequence[Cell]]
IMPUTED = (
    "A model, fitted to those who answered, also predicts an answer for those who skipped a "
    "question or were not asked it. The bases count only those who answered."
)
_BAND_NAMES = (
    "Negative",
    "Zero",
    f"Under {BANDS[0]:g}",
    *(f"{low:g} to under {high:g}" for low, high in itertools.pairwise(BANDS)),
    f"{BANDS[-1]:g} or more",
)
_WEIGHTS = {
    "Sample size": COUNT,
    "Effective sample size": COUNT,
    "Efficiency": PERCENT,
    "Design effect": TWO_PLACES,
    "Smallest weight": TWO_PLACES,
    "Median weight": TWO_PLACES,
    "Largest weight": TWO_PLACES,
    "Weights at a trimming limit": COUNT,
    "Sum of the population weights": COUNT,
}


def percent(level: float) -> str:
    """A confidence level, as ``95%``."""
    return f"{100 * level:.10g}%"


def grid(
    results: Results,
    name: str,
    title: str,
    notes: Sequence[str],
    header: Sequence[str],
    rows: Sequence[_Led],
    bar: str | None = None,
) -> Section:
    """A section of rows that are led by their group. Columns with nothing in them are left out."""
    filled = [
        any(own[k] != "" and getattr(own[k], "value", "") is not None for _, own in rows)
        for k in range(len(header))
    ]
    kept = list(itertools.compress(header, filled))
    lines = [Row([*group, *itertools.compress(own, filled)]) for group, own in rows]
    texts = itertools.takewhile(lambda c: isinstance(c, str), lines[0].cells[:-1] if lines else ())
    return Section(
        name,
        title,
        notes,
        [*results.over, *kept],
        [Part(lines)],
        labels=len(list(texts)),
        bar=None if bar is None else len(results.over) + kept.index(bar),
    )


def _absent(results: Results, name: str, why: str) -> Section:
    if all(row.values.get("error") for row in results.summary):
        why = "No group could be fitted."
    return Section(name, name, [why], [], [])


def _mean(dtype: pl.DataType) -> str:
    """What the mean of a column is called."""
    if dtype in (pl.Date, pl.Datetime):
        return "Mean, in days since 1970"
    return "Mean, in days" if dtype.is_temporal() else "Mean"


def estimates(results: Results) -> Section:
    """The targets' means and shares in the whole population."""
    by_target = defaultdict(list)
    for _, values in results.estimates:
        by_target[values["target"]].append(values)
    styles = {
        target: Style.suiting(
            (values["estimate"] for values in own),
            (values["se"] for values in own),
            percent="level" in own[0],
        )
        for target, own in by_target.items()
    }
    inputs, rows = results.analysis.inputs, []
    means = {y.name: _mean(y.dtype(inputs.schemas["sample"], "sample")) for y in inputs.targets}
    for group, values in results.estimates:
        numbers = ("estimate", "se", "ci_lower", "ci_upper", "naive")
        answer = visible(labels.label(values["level"])) if "level" in values else None
        cells = [Number(values[name], styles[values["target"]]) for name in numbers]
        rows.append(
            (
                group,
                [values["target"], answer or means[values["target"]], *cells, Number(values["n"])],
            )
        )
    level = percent(results.asked.level)
    note = "Means and shares in the population. The unweighted value is that of the sample itself."
    if results.analysis.options.target_nulls:
        skips = "Skipped answers are left out."
        note += f" {IMPUTED if results.imputes else skips}"
    if results.asked.min_base is not None:
        note += f" Figures from a sample under {results.asked.min_base:,} are withheld."
    if results.asked.base is not None:
        note += " The filter of the tables does not apply here."
    header = ["Variable", "Answer", "Estimate", "Standard error"]
    header += [f"Lower {level} limit", f"Upper {level} limit", "Unweighted value", "Sample size"]
    return grid(results, "Estimates", "Estimates", [note], header, rows)


class _TermNames:
    """Splits the name of a model's column, such as ``sex[f]:age[55+]``, for a reader."""

    def __init__(self, results: Results) -> None:
        analysis = results.analysis
        self._schema, self._patterns = analysis.inputs.schemas["sample"], []
        for product in sorted(analysis.estimator.terms.products, key=len, reverse=True):
            if not any(variable.basis for variable in product):
                pattern = ":".join(rf"{re.escape(v.name)}(?:\[(.*)\])?" for v in product)
                self._patterns.append((product, re.compile(pattern, re.DOTALL)))

    def __call__(self, term: str) -> tuple[str, str, bool]:
        """The variables, their levels, and whether the column's mean is a share."""
        for product, pattern in self._patterns:
            if found := pattern.fullmatch(term):
                levels = [
                    "true" if own is None and v.dtype(self._schema, "sample") == pl.Boolean else own
                    for v, own in zip(product, found.groups(), strict=True)
                ]
                names = " × ".join(variable.name for variable in product)
                shown = " × ".join("mean" if own is None else visible(own) for own in levels)
                if levels == [None]:
                    shown = _mean(product[0].dtype(self._schema, "sample"))
                return names, shown, None not in levels
        return term, "Mean", False


def balance(results: Results) -> Section:
    """The sample against the reference, before and after."""
    if not (found := results.balance):
        why = "The fit has no variable on which to compare the sample with the reference."
        if isinstance(results.analysis.inputs.reference, WeightedFile):
            why = "The weights came with the data, so there is no reference to compare with."
        elif results.analysis.weights and not results.weighted:
            why = "Each target has weights of its own, so there is no one balance to show."
        return _absent(results, "Balance", why)
    split, rows = _TermNames(results), list[_Led]()
    names = {term: split(term) for term in dict.fromkeys(row.values["term"] for row in found)}
    for group, values in found:
        variable, level, share = names[values["term"]]
        means = [values[name] for name in ("reference", "unweighted", "weighted")]
        gap = None if None in means[:2] else means[1] - means[0]
        style = PERCENT if share else Style.suiting(means, [gap])
        gaps = [values[name] and round(values[name], 6) + 0 for name in ("smd_before", "smd_after")]
        cells = [*(Number(mean, style) for mean in means), *(Number(g, TWO_PLACES) for g in gaps)]
        rows.append((group, [variable, level, *cells]))
    note = (
        "The sample beside the reference, before and after weighting."
        if results.weighted
        else "The sample beside the reference. The model allows for these differences."
    )
    note += (
        " A standardised difference is the gap in standard deviations: 0 is a match, and more "
        "than 0.1 either way is usually thought to matter."
    )
    header = ["Variable", "Category", "Reference", "Sample, unweighted", "Sample, weighted"]
    header += ["Standardised difference" + " before" * results.weighted]
    header += ["Standardised difference after"]
    return grid(results, "Balance", "Balance", [note], header, rows)


def _weight_figures(row: Record) -> list[Cell]:
    values = row.values
    mean, effect = values["weight_mean"], values["design_effect"]
    spread = [values[f"weight_{name}"] for name in ("min", "median", "max")]
    figures = [
        values["n_sample"],
        values["effective_size"],
        effect and 1 / effect,
        effect,
        *(weight and weight / mean for weight in spread),
        values.get("trimmed"),
        None if values["reference_size"] is None else values["weight_sum"],
    ]
    return [Number(*pair) for pair in zip(figures, _WEIGHTS.values(), strict=True)]


def weights(results: Results) -> list[Section]:
    """The weights' efficiency, and their distribution."""
    if not results.weighted:
        why = (
            "The weights differ by target, so there is no one set of weights to show."
            if results.analysis.weights
            else "This method does not weight the sample: its estimates come from a model."
        )
        return [_absent(results, "Weights", why)]
    note = (
        "Weights are shown as multiples of their mean. Unequal weights cost precision: the "
        "effective sample size is that of an unweighted sample that is about as precise, by Kish's "
        "formula. The efficiency is its share of the sample size, and the design effect the "
        "inverse of that."
    )
    rows = [(row.group, _weight_figures(row)) for row in results.summary]
    figures = grid(results, "Weights", "Weights", [note], list(_WEIGHTS), rows)
    if not results.over:
        pairs = [Row(pair) for pair in zip(figures.header, figures.rows[0].cells, strict=True)]
        figures = Section("Weights", "Weights", [note], ["Measure", "Value"], [Part(pairs)])
    return [figures, _distribution(results)]


def _distribution(results: Results) -> Section:
    rows = list[_Led]()
    for group, values in results.bands:
        units, weight = values["units"], values["weights"]
        used = [k for k, count in enumerate(units) if count]
        for k in range(used[0], used[-1] + 1):
            if units[k] or k > 1:
                shares = [Number(own[k] / sum(own), PERCENT) for own in (units, weight)]
                rows.append((group, [_BAND_NAMES[k], Number(units[k]), *shares]))
    header = ["Weight", "Count", "Share of the sample", "Share of the total weight"]
    note = "The sample by the size of its weights, as multiples of the mean weight."
    title = "Distribution of the weights"
    return grid(results, "Weight distribution", title, [note], header, rows, bar=header[2])


def warnings(results: Results) -> Section:
    """What the fit has warned of."""
    rows = [
        (group, [MEANINGS.get(values["kind"], ""), values["kind"], values["message"]])
        for group, values in results.warnings
    ]
    note = "Read the results with these in mind. The kinds and messages are for the analyst."
    notes = [note if rows else "There were no warnings."]
    return grid(results, "Warnings", "Warnings", notes, ["What it means", "Kind", "Message"], rows)


def groups(results: Results) -> Section:
    """The sizes of each group, and why any has no results."""
    columns = {
        "Sample size": "n_sample",
        "Rows left out": "dropped_sample",
        "Population size": "reference_size",
    }
    if not any(row.values["dropped_sample"] for row in results.summary):
        del columns["Rows left out"]
    rows = [
        (group, [*(Number(values[name]) for name in columns.values()), values.get("error") or ""])
        for group, values in results.summary
    ]
    note = "Each group was fitted by itself."
    return grid(results, "Groups", "Groups", [note], [*columns, "Why it has no results"], rows)
