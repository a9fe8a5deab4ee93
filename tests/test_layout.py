"""The core knows no method, a method only the faces of others, and no import goes in a circle."""

import ast
import dataclasses
import graphlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import polars_nonprob as pn
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.namespace import Namespace
from polars_nonprob.options.common import Common, CommonOptions

PACKAGE = Path(pn.__file__).parent
LAYERS = [
    "errors",
    "caching",
    "options",
    "files",
    "kernels",
    "data",
    "solve",
    "models",
    "inference",
    "results",
    "arguments",
    "methods",
    "namespace",
    "datasets",
    "released",
    "__init__",
    "command",
    "__main__",
]
METHODS = sorted(path.parent.name for path in PACKAGE.glob("methods/*/__init__.py"))
FUNCTIONS = [name for name in vars(Namespace) if name in pn.__all__]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


TREES = {name_of(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imports(tree):
    """The package's modules that a file imports, also within functions and for type checkers."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            if name.startswith("polars_nonprob."):
                name = name.removeprefix("polars_nonprob.")
                yield name if name in TREES else name.rpartition(".")[0] or "__init__"


IMPORTS = {name: set(imports(tree)) for name, tree in TREES.items()}


def test_imports_follow_the_layers():
    for name, used in IMPORTS.items():
        layer = LAYERS.index(name.split(".")[0])
        assert all(LAYERS.index(other.split(".")[0]) <= layer for other in used), name


def test_no_imports_form_a_cycle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_a_method_is_used_only_through_its_face():
    assert len(METHODS) >= 10
    for name, used in IMPORTS.items():
        for other in (other.split(".") for other in used if other.startswith("methods.")):
            assert len(other) == 2 or other[:2] == name.split(".")[:2], (name, other)


def test_only_the_package_itself_loads_the_old_paths():
    assert [name for name, used in IMPORTS.items() if "released" in used] == ["__init__"]


def test_numerics_know_no_frames():
    for name, tree in TREES.items():
        if name.split(".")[0] in ("kernels", "solve", "models", "inference"):
            nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Import)]
            assert "polars" not in [alias.name for node in nodes for alias in node.names], name


def test_results_and_inference_name_no_method():
    methods = set(METHODS) - {"weighted"}  # Also a column of balance().
    for name, tree in TREES.items():
        if name.split(".")[0] in ("results", "inference"):
            for node in ast.walk(tree):
                words = [getattr(node, key, None) for key in ("id", "attr", "name", "arg", "value")]
                assert not {w.lower() for w in words if isinstance(w, str)} & methods, name


def test_an_estimator_is_small():
    assert inspect.isabstract(Estimator)
    assert len([name for name in vars(Estimator) if not name.startswith("_")]) <= 8


def test_the_common_options_are_declared_once():
    declared = {field.name: field.type for field in dataclasses.fields(CommonOptions)}
    assert declared == {k: v.__forward_arg__ for k, v in Common.__annotations__.items()}
    for name in FUNCTIONS:
        function = getattr(pn, name)
        assert declared.keys() <= inspect.signature(function).parameters.keys()
        assert not declared.keys() & inspect.signature(function.__wrapped__).parameters.keys()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstrings_stand_whole_in_the_source(name):
    function = getattr(pn, name)
    written = ast.get_docstring(ast.parse(inspect.getsource(function)).body[0])
    assert written == inspect.getdoc(function)
    headings = re.findall(r"^[a-z_, ]+$", written, re.MULTILINE)
    described = {word for heading in headings for word in heading.split(", ")}
    assert described == inspect.signature(function).parameters.keys()


def test_the_rest_works_without_a_method(tmp_path):
    ignored = shutil.ignore_patterns("heckman")
    face = shutil.copytree(PACKAGE, tmp_path / "polars_nonprob", ignore=ignored) / "__init__.py"
    lines = face.read_text().splitlines(keepends=True)
    face.write_text("".join(line for line in lines if "heckman" not in line.lower()))
    script = """if True:
        import importlib, pkgutil, polars_nonprob as pn
        data = pn.datasets.simulate(sample_size=500)
        assert not hasattr(pn, "heckman") and not hasattr(data.sample.nonprob, "heckman")
        for module in pkgutil.walk_packages(pn.__path__, "polars_nonprob."):
            importlib.import_module(module.name)
        fit = data.sample.nonprob.mass_impute("y", outcome="x1", reference=data.survey)
        print(fit.mean().height, fit.likelihood().height)
    """
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["1", "1"], done.stderr
