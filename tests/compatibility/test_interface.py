"""Every released name, argument and result column is still there.

Names and optional arguments may be added. A released call keeps exactly its columns.
"""

import builtins
import inspect

import polars as pl
import pytest

import polars_nonprob as pn
from tests.compatibility import calls, record

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")

MEMBERS = record.read("members")
MEMBERS["LazyFrame.nonprob"] = MEMBERS["DataFrame.nonprob"]
for label in MEMBERS:
    if label.endswith("Fit"):
        MEMBERS[label] = MEMBERS["Fit"] | MEMBERS[label]


def breaks(released, function):
    """The parameters of `function` that break a call written for the signature `released`."""
    before = inspect.signature(eval(f"lambda {released[1:-1]}: None")).parameters
    now = inspect.signature(function).parameters
    broken = []
    for position, (name, old) in enumerate(before.items()):
        new = now.get(name)
        if (
            new is None
            or new.kind != old.kind
            or (old.kind <= old.VAR_POSITIONAL and list(now).index(name) != position)
            or (
                old.default is not old.empty
                and repr(new.default) != repr(old.default)
                and (name, old.default, new.default) != ("interval", "normal", "auto")
            )
        ):
            broken.append(name)
    for name, new in now.items():
        optional = new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        if name not in before and not optional:
            broken.append(name)
    return broken


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, *, new=0, c=2: None, []),
        (lambda a, b=1: None, ["c"]),
        (lambda a, b=2, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, new=0, b=1, *, c=2: None, ["b"]),
        (lambda a, b=1, *, c=2, new: None, ["new"]),
    ],
)
def test_what_counts_as_a_break(function, broken):
    assert breaks("(a, b=1, *, c=2)", function) == broken


@pytest.fixture(scope="module")
def owners():
    return record.owners()


def test_exports():
    assert set(MEMBERS["pn"]) <= set(pn.__all__)


@pytest.mark.parametrize("label", MEMBERS)
def test_names_and_parameters(owners, label):
    owner = owners[label]
    assert [name for name in MEMBERS[label] if not hasattr(owner, name)] == []
    broken = {
        name: breaks(released, getattr(owner, name))
        for name, released in MEMBERS[label].items()
        if released
    }
    assert {name: parameters for name, parameters in broken.items() if parameters} == {}


def test_base_classes():
    for name, bases in record.read("bases").items():
        for base in bases.split():
            assert issubclass(getattr(pn, name), getattr(pn, base, None) or getattr(builtins, base))


def test_a_wrong_call_is_also_a_type_error():
    with pytest.raises(pn.OptionError) as caught:
        calls.ipw(unknown=1)
    assert isinstance(caught.value, TypeError)


def test_config_is_a_context_manager():
    config = pn.Config()
    with config as entered:
        assert entered is config


def test_simulated_columns():
    data = calls.DATA
    frames = {"population": data.population, "sample": data.sample, "survey": data.survey.frame}
    assert {name: record.columns(f) for name, f in frames.items()} == record.read("simulation")


@pytest.mark.parametrize("name", calls.CALLS)
def test_class_and_result_columns(name):
    fit = calls.CALLS[name]()
    assert isinstance(fit, getattr(pn, record.read("fits")[name]["class"]))
    expected = {
        result: schema
        for result, schemas in record.read("columns").items()
        for schema, names in schemas.items()
        if name in names.split()
    }
    assert "mean" in expected
    frames = {result: calls.RESULTS[result](fit) for result in expected}
    assert {result: record.columns(frame) for result, frame in frames.items()} == expected
    kind = pl.LazyFrame if name in ("lazy", "partitions") else pl.DataFrame
    assert [result for result, frame in frames.items() if not isinstance(frame, kind)] == []
