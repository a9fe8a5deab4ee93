"""The charts of a fit by group: the estimates in one, and any other with a panel for each group."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from polars_nonprob.errors import InputError, OptionError, require
from polars_nonprob.results.display.plots import Plots
from polars_nonprob.results.groups.fits import Failure

_MOST_PANELS = 24


def _chart(name: str, args: Any, kwargs: Any, fit: Any, group: int) -> Any:
    try:
        return getattr(fit.plot, name)(*args, **kwargs)
    except OptionError as error:
        # A chart that does not apply is no failure of a group.
        return error


def _in_panels(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def panels(self: Plots, /, *args: Any, **kwargs: Any) -> Any:
        alt, groups = require("altair", "plot"), self._fit._groups
        charts = groups.numbered(
            functools.partial(_chart, method.__name__, args, kwargs), _MOST_PANELS
        )
        drawn, failed = [], []
        for label, chart in zip(groups.labels, charts, strict=False):
            if isinstance(chart, OptionError):
                raise chart
            if isinstance(chart, Failure):
                failed.append(label)
            else:
                title = chart.title
                drawn.append(chart.properties(title=alt.Title(label, anchor="start")))
        if not drawn:
            raise InputError("There is nothing to draw: the groups failed. See summary()['error'].")
        notes = [*title.subtitle, *([f"Failed: {'; '.join(failed)}"] if failed else [])]
        if groups.count > _MOST_PANELS:
            notes.append(f"The first {_MOST_PANELS} of {groups.count:,} groups")
        whole = alt.Title(title.text, subtitle=notes, anchor="start")
        return alt.concat(*drawn, columns=2, title=whole)

    return panels


@functools.cache
def by_group(kind: type[Plots]) -> type[Plots]:
    """A fit's class of charts, for a fit with ``over=``."""
    methods = {
        name: _in_panels(method)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_") and name != "estimates"
    }
    return type(kind.__name__, (kind,), methods | {"__doc__": kind.__doc__})
