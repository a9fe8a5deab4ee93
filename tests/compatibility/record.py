"""What the files in `released` hold, and how they are written.

Only the released package may write them. With it first on the path, in place of this checkout's:

    python -c "from tests.compatibility import record; record.write()"
"""

import dataclasses
import inspect
import json
import pickle
import warnings
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import polars as pl

import polars_nonprob as pn
from tests.compatibility import calls

RELEASED = Path(__file__).parent / "released"


def read(name):
    return json.loads((RELEASED / f"{name}.json").read_text())


def owners():
    """Everything that has public members, by the name under which they are recorded."""
    classes = {name: getattr(pn, name) for name in pn.__all__ if inspect.isclass(getattr(pn, name))}
    instances = {
        "Learner": pn.Learner(calls.BORROWED["regression"]),
        "Partitions": pn.Partitions([calls.SAMPLE]),
        "Population": calls.CENSUS,
        "Replicates": calls.shipped().replicates,
        "Survey": calls.SURVEY,
        "Totals": calls.MEANS,
        "Trim": pn.Trim(10.0),
        "Simulation": calls.DATA,
        "Fit": calls.ipw(),
        "HeckmanFit": calls.CALLS["heckman"](),
        "MrpFit": calls.CALLS["mrp"](),
        "NonignorableFit": calls.CALLS["nonignorable"](),
        "TwoArmFit": calls.CALLS["two_arm"](),
        "Fit.plot": calls.ipw().plot,
        "DataFrame.nonprob": calls.SAMPLE.nonprob,
        "LazyFrame.nonprob": calls.SAMPLE.lazy().nonprob,
    }
    for name, kind in classes.items():
        if name not in instances and dataclasses.is_dataclass(kind):
            with suppress(TypeError):
                instances[name] = kind()
    return {"pn": pn, "datasets": pn.datasets} | instances


def columns(frame):
    return ", ".join(f"{name}: {dtype}" for name, dtype in frame.lazy().collect().schema.items())


def numbers(fit):
    return fit.mean().lazy().collect().select("estimate", "se").row(0)


class Pickler(pickle.Pickler):
    """Writes what `pickle.dump` does, but only names the objects in `calls.BORROWED`.

    Polars reads plans and expressions only of the version that wrote them, and scikit-learn
    supports no pickle of another version. A DataFrame is kept whole, as Arrow data.
    """

    def persistent_id(self, value):
        if isinstance(value, pl.LazyFrame):
            return value.collect()
        return next((name for name, known in calls.BORROWED.items() if known is value), None)


class Unpickler(pickle.Unpickler):
    def persistent_load(self, key):
        return key.lazy() if isinstance(key, pl.DataFrame) else calls.BORROWED[key]


def _member(value):
    """A callable's parameters as they are written after ``def f``, or None."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception | pn.Fit)):
        return None
    parameters = inspect.signature(value).parameters.values()
    if any(p.kind is p.VAR_POSITIONAL and p.name == "arguments" for p in parameters):
        return None  # A method that only refuses.
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def _members():
    listed = {"pn": pn.__all__, "datasets": ["Simulation", "simulate"]}
    found = {
        label: {
            name: _member(getattr(owner, name))
            for name in listed.get(label, dir(owner))
            if not name.startswith("_")
        }
        for label, owner in owners().items()
    }
    for label in ("HeckmanFit", "MrpFit", "NonignorableFit", "TwoArmFit"):
        found[label] = dict(sorted(found[label].items() - found["Fit"].items()))
    assert found.pop("LazyFrame.nonprob") == found["DataFrame.nonprob"]
    return found


def _bases():
    classes = {name: getattr(pn, name) for name in pn.__all__ if inspect.isclass(getattr(pn, name))}
    bases = {
        name: " ".join(
            base.__name__
            for base in kind.__mro__[1:-1]
            if base in classes.values() or base.__module__ == "builtins"
        )
        for name, kind in classes.items()
    }
    return {name: found for name, found in bases.items() if found}


def _columns(fits):
    """For each result, each set of columns, and the calls that give it."""
    found = {result: defaultdict(list) for result in calls.RESULTS}
    for result, ask in calls.RESULTS.items():
        for name, fit in fits.items():
            if result == "compare" or hasattr(fit, result.partition("(")[0]):
                with suppress(pn.NonprobError):
                    found[result][columns(ask(fit))].append(name)
        assert found[result], f"no call gives {result}"
    return {
        result: {schema: " ".join(names) for schema, names in schemas.items()}
        for result, schemas in found.items()
    }


def write():
    warnings.simplefilter("ignore", pn.NonprobWarning)
    fits = {name: make() for name, make in calls.CALLS.items()}
    for group, names in calls.GROUPS.items():
        with (RELEASED / f"{group}.pickle").open("wb") as file:
            Pickler(file).dump({name: fits[name] for name in names})
    data = {"population": calls.DATA.population, "sample": calls.DATA.sample}
    records = {
        "members": _members(),
        "bases": _bases(),
        "columns": _columns(fits),
        "simulation": {
            name: columns(frame)
            for name, frame in (data | {"survey": calls.DATA.survey.frame}).items()
        },
        "fits": {
            name: dict(zip(("estimate", "se"), numbers(fit), strict=True))
            | {"class": type(fit).__name__}
            for name, fit in fits.items()
        },
    }
    for name, record in records.items():
        (RELEASED / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
