"""What ``init`` makes of two files: the kind of reference, the terms, targets and questions."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import polars as pl

from polars_nonprob.command.keys import Table, taken
from polars_nonprob.command.sources import FILE_KEYS, Sources, are_shares
from polars_nonprob.data import labels
from polars_nonprob.data.variables import Frame, column, is_text
from polars_nonprob.errors import InputError, listing

#: A key, its value and its comment.
Line: TypeAlias = tuple[str, Any, str]
_MOST_LEVELS, _MOST_LISTED = 60, 12
_WEIGHT = re.compile(r"weight|wgt|gewicht|poids|peso|(^|[_.])(wts?|w|pw)($|[_.0-9])|wt$", re.I)
_COUNT = re.compile(r"counts?|n|len|freq(uency)?|total|pop(ulation)?|persons", re.I)
_DESIGN = {"strata": re.compile("strat", re.I), "clusters": re.compile("psu|cluster", re.I)}
_ID = re.compile(
    r"(^|[_. ])(id|key|uuid|serial|record|household|wave|column_[0-9]+)$|^id[_. ]"
    r"|(case|resp|respondent|user|hh)id$",
    re.I,
)


@dataclass
class Proposal:
    """The parts of a job that depend on the files."""

    reference: list[Line] = field(default_factory=list)
    fit: list[Line] = field(default_factory=list)
    targets: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)
    banners: list[str] = field(default_factory=list)
    #: The name for the new weights.
    weight: str = "weight"
    lazy: bool = False
    #: What must be changed before the job runs.
    edit: str = ""
    #: Which of the reference's margins the job leaves out.
    unused: str = ""


@dataclass(frozen=True)
class _Profile:
    """A column's type, whether it has nulls, and its levels if they are few."""

    dtype: pl.DataType
    nulls: bool
    levels: set[str] | None

    @property
    def is_factor(self) -> bool:
        return self.levels is not None and len(self.levels) > 1

    @property
    def is_number(self) -> bool:
        return (self.dtype.is_numeric() or self.dtype == pl.Boolean) and (
            self.levels is None or len(self.levels) > 1
        )


def _profiles(frame: Frame) -> dict[str, _Profile]:
    schema = frame.collect_schema()
    names = [n for n, t in schema.items() if t.is_numeric() or is_text(t) or t == pl.Boolean]
    values = [column(n).fill_nan(None) if schema[n].is_float() else column(n) for n in names]
    facts = frame.lazy().select(
        expr.alias(f"{kind} {k}")
        for k, own in enumerate(values)
        for kind, expr in (("nulls", own.null_count()), ("distinct", own.approx_n_unique()))
    )
    counts = facts.collect().row(0, named=True) if names else {}
    few = [k for k in range(len(names)) if counts[f"distinct {k}"] <= _MOST_LEVELS]
    levels = frame.lazy().select(values[k].drop_nulls().unique().implode() for k in few).collect()
    found = {c.name: set(map(_level, labels.as_list(c[0]))) for c in levels}
    return {
        name: _Profile(schema[name], counts[f"nulls {k}"] > 0, found.get(name))
        for k, name in enumerate(names)
    }


def _level(value: Any) -> str:
    """Levels match by value where they have one."""
    meant = labels.meaning(value)
    return (
        str(value)
        if meant is None
        else labels.label(int(meant) if isinstance(meant, bool) else meant)
    )


def propose(sample: Frame, keys: Table, sources: Sources) -> Proposal:
    """Look at a reference, whose keys are those of its table in a job."""
    profiles, proposal = _profiles(sample), Proposal(lazy=isinstance(sample, pl.LazyFrame))
    keys = dict(keys)
    file = taken(keys, FILE_KEYS)
    figures, refusal = None, None
    if not (keys.keys() & {"weights", "count"} or keys.get("type") in ("survey", "population")):
        try:
            figures = sources.margins(file)
        except InputError as error:
            refusal = error
    if figures is not None:
        used = _from_figures(figures, profiles, proposal)
    else:
        try:
            rows = sources.frame(file)
        except InputError as error:
            raise (
                error if refusal is None or "margins=True" not in str(error) else refusal
            ) from None
        short = rows.lazy().head(101).collect().height <= 100
        names = rows.collect_schema().names()
        counted = any(_WEIGHT.search(name) or _COUNT.fullmatch(name) for name in names)
        if refusal is not None and short and not (counted and profiles.keys() & set(names)):
            raise refusal
        used = _from_rows(rows, keys, profiles, proposal)
    _questions(profiles, used, proposal)
    while proposal.weight in sources.names:
        proposal.weight = f"new_{proposal.weight}"
    return proposal


def _term(name: str, profile: _Profile, factor: bool) -> str:
    quoted = name if re.fullmatch(r"[A-Za-z_]\w*", name) else f"`{name.replace('`', '``')}`"
    if not profile.dtype.is_numeric():
        return f"C({quoted})" if labels.numbers_as_text(profile.levels or ()) else quoted
    return f"C({quoted})" if factor else f"I({quoted})"


def _renamed(figures: pl.DataFrame, sample: dict[str, _Profile]) -> dict[str, str]:
    """The margins without a column, each with the only column that has its words as levels."""
    found, taken = {}, set(figures["variable"])
    for (name,), margin in figures.drop_nulls("level").group_by("variable", maintain_order=True):
        given = set(margin["level"])
        alike = [own for own in sample if own not in taken and sample[own].levels == given]
        words = all(labels.meaning(level) is None for level in given)
        if name not in sample and ":" not in name and words and len(alike) == 1:
            found[name] = alike[0]
            taken.add(alike[0])
    return found


def _from_figures(
    figures: pl.DataFrame, sample: dict[str, _Profile], proposal: Proposal
) -> list[str]:
    shares = are_shares(figures)
    kind = "shares" if shares else "totals"
    proposal.reference.append(("type", kind, f"The file has {kind} of the population."))
    if shares:
        proposal.reference.append(("# size", 1_000_000, "The population's size, for totals."))
    if renamed := _renamed(figures, sample):
        proposal.reference.append(("rename", renamed, "These have the same levels. Check that."))
        figures = figures.with_columns(pl.col("variable").replace(renamed))
    terms, used, unused, unlisted, empty, edits = [], [], [], [], [], []
    for (name,), margin in figures.group_by("variable", maintain_order=True):
        names, counted = str(name).split(":"), not margin["level"].has_nulls()
        if not all(part in sample for part in names):
            unused.append(name)
            continue
        terms.append(":".join(_term(part, sample[part], counted) for part in names))
        used += names
        for k, part in enumerate(names if counted else ()):
            own, cells = sample[part].levels, margin["level"]
            given = {_level(cell.split(":")[k] if len(names) > 1 else cell) for cell in cells}
            if sample[part].dtype.is_numeric() and all(labels.meaning(x) is None for x in given):
                edits.append(
                    f"{part!r} has numbers in the sample, and {listing(sorted(given))} in the "
                    "reference. Under [sample], derive it with breaks and labels, or with groups."
                )
            elif own is not None and own - given and given - own:
                edits.append(
                    f"The levels of {part!r} differ: {listing(sorted(own - given))} in the sample, "
                    f"and {listing(sorted(given - own))} in the reference."
                    f"{labels.near_misses(own - given, given - own)} Make them agree, in the file "
                    "or with derive or labels under [sample]."
                )
            elif own is not None:
                unlisted += [part] if own - given or sample[part].nulls else []
                empty += [part] if given - own else []
    proposal.edit = "\n".join(dict.fromkeys(edits))
    if not terms:
        terms = [str(name) for name in unused]
        proposal.edit = (
            f"The sample has no column named {listing(unused)}. Under [reference], add rename = "
            '{ margin = "column" }, and under [fit], put those columns in on.'
        )
    comment = "The margins to meet. C() marks numeric codes as a factor."
    if unused and used:
        proposal.unused = (
            f"The margins {listing(unused)} are not used: the sample has no such columns."
        )
        comment += f"\n{proposal.unused}"
    comment += f"\nEDIT: {proposal.edit}" if proposal.edit else ""
    proposal.fit.append(("on", " + ".join(terms), comment))
    if unlisted:
        comment = (
            f"Nulls and levels without a figure keep their share, in {listing(set(unlisted))}."
        )
        proposal.fit.append(("unlisted", "keep", comment))
    if empty:
        comment = f"Levels without sample rows are left out, in {listing(sorted(set(empty)))}."
        proposal.fit.append(("empty", "skip", comment))
    if groups := [name for name in figures.columns[:-3] if name in sample]:
        proposal.fit.append(("over", groups, "The figures are by group, and so is the fit."))
    return list(dict.fromkeys(used + groups))


def _from_rows(
    rows: Frame, keys: Table, sample: dict[str, _Profile], proposal: Proposal
) -> list[str]:
    profiles = _profiles(rows)
    numbers = [name for name, own in profiles.items() if own.dtype.is_numeric()]
    weights = [keys["weights"]] if "weights" in keys else list(filter(_WEIGHT.search, numbers))
    counts = [keys["count"]] if "count" in keys else list(filter(_COUNT.fullmatch, numbers))
    # A body's weight is in both files.
    weights = [name for name in weights if name not in sample] or weights
    design = [*weights, *counts]
    if weights and keys.get("type") != "population" and "count" not in keys:
        comment = "A probability survey, and the column with its weights."
        if len(weights) > 1:
            comment += f"\nCheck this, since it also has {listing(weights[1:])}."
        proposal.reference += [("type", "survey", ""), ("weights", weights[0], comment)]
        for key, pattern in _DESIGN.items():
            design += (found := list(filter(pattern.search, profiles)))
            line = (key, found[0], "Check this guess.") if found else (f"# {key}", "column", "")
            proposal.reference.append(line)
    elif counts or keys.get("type") == "population":
        proposal.reference.append(("type", "population", "A census or register."))
        proposal.reference += [("count", name, "The units in each row.") for name in counts[:1]]
    else:
        # Taking a survey for a census would give wrong estimates with too small errors.
        proposal.edit = (
            "Under [reference], remove the # before weights and name the survey's weights, or "
            'before type = "population" if the file has a row for each unit of the population.'
        )
        proposal.reference += [
            ("# weights", "column", f"EDIT: {proposal.edit}"),
            ("# type", "population", ""),
        ]
    terms, left = {}, []
    for name, own in sample.items():
        if (other := profiles.get(name)) is None or name in design or _ID.search(name):
            continue
        factor = own.is_factor and own.levels == other.levels
        if own.nulls or other.nulls:
            left.append(name)
        elif factor or (own.is_number and other.is_number and None in (own.levels, other.levels)):
            terms[name] = _term(name, own, factor)
        else:
            left.append(name)
    if not terms:
        raise InputError(
            "The files share no column with the same levels and no nulls, so there is nothing to "
            f"weight on. The sample has {listing(sample, 10)}, and this {listing(profiles, 10)}."
        )
    comment = "The columns that both files have. C() marks a factor, and I() a number."
    comment += f"\nLeft out, for nulls or levels that differ: {listing(left, 10)}." if left else ""
    proposal.fit.append(("on", " + ".join(terms.values()), comment))
    return [*terms, *(name for name in design if name in sample)]


def _questions(sample: dict[str, _Profile], used: list[str], proposal: Proposal) -> None:
    rest = {n: own for n, own in sample.items() if n not in used and not _ID.search(n)}
    rest = {name: own for name, own in rest.items() if not _WEIGHT.search(name)}
    grouped = [name for key, names, _ in proposal.fit if key == "over" for name in names]
    proposal.targets = [name for name, own in rest.items() if own.is_number][:_MOST_LISTED]
    asked = [name for name, own in rest.items() if own.is_number or own.is_factor]
    proposal.questions = asked[:_MOST_LISTED]
    proposal.banners = [
        name
        for name in used
        if name not in grouped and sample[name].is_factor and len(sample[name].levels or ()) <= 12
    ][:3]
    if proposal.targets:
        lines: list[Line] = [("target", proposal.targets, "The numbers to estimate.")]
        if any(sample[name].nulls for name in proposal.targets):
            lines.append(("target_nulls", "skip", "Their means are among those who answer."))
        proposal.fit[1:1] = lines
