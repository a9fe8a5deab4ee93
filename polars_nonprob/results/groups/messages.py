"""The errors and warnings of many groups, gathered into few."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from polars_nonprob.errors import NonprobError, Notice, WarningKind, counted
from polars_nonprob.results.groups.members import Failure

_MOST_NAMED, _MOST_CAUSES = 5, 3


def _named(labels: Sequence[str]) -> str:
    if len(labels) == 1:
        return f"the group {labels[0]}"
    shown = "; ".join(labels[:_MOST_NAMED]) + "; ..." * (len(labels) > _MOST_NAMED)
    return f"{len(labels):,} groups ({shown})"


def _by_message(messages: Mapping[str, str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for label, message in messages.items():
        found.setdefault(message, []).append(label)
    return found


def gathered_notices(notices: Iterable[tuple[str, Sequence[Notice]]]) -> Iterator[Notice]:
    """One warning for each kind, or several if a group has several of that kind."""
    alike: dict[tuple[WarningKind, int], dict[str, str]] = {}
    for label, own in notices:
        seen = Counter[str]()
        for kind, message in own:
            seen[kind] += 1
            alike.setdefault((kind, seen[kind]), {})[label] = message
    for (kind, _), messages in alike.items():
        (label, message), named = next(iter(messages.items())), _named(list(messages))
        if len(set(messages.values())) == 1:
            yield Notice(kind, f"In {named}: {message}")
        else:
            rest = "warnings() has each group's own."
            yield Notice(kind, f"In {named}, such as {label}: {message} {rest}")


def _causes(failures: Mapping[str, Failure]) -> str:
    causes = list(_by_message({label: f.message for label, f in failures.items()}).items())
    lines = [f"In {_named(labels)}: {message}" for message, labels in causes[:_MOST_CAUSES]]
    if rest := [label for _, labels in causes[_MOST_CAUSES:] for label in labels]:
        lines.append(f"Further failures are in {_named(rest)}.")
    return "\n".join(lines)


def gathered_error(failures: Mapping[str, Failure], groups: int) -> NonprobError:
    """One error for all the groups that failed, of the first one's class."""
    remedy = "\nWith on_failure='null', a group that fails gets nulls and the others their results."
    kind = next(iter(failures.values())).kind
    return kind(_causes(failures) + remedy * (len(failures) < groups))


def failure_notice(failures: Mapping[str, Failure], groups: int) -> Notice:
    """Say which groups have nulls, and why."""
    verb = "has" if len(failures) == 1 else "have"
    opening = f"{len(failures):,} of {counted(groups, 'group')} failed, and {verb} nulls."
    return Notice("failed_group", f"{opening}\n{_causes(failures)}")
