"""Print each dependency, and each of the users' extras, pinned to its declared minimum."""

import re
import sys
import tomllib
from pathlib import Path

FOR_DEVELOPERS = {"test", "lint", "bench"}

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra, more in project["optional-dependencies"].items():
    if extra not in FOR_DEVELOPERS:
        requirements += more
for requirement in requirements:
    found = re.fullmatch(r"([\w.-]+)>=([\d.]+)(,.+)?", requirement)
    if found is None:
        sys.exit(f"{requirement!r} in pyproject.toml needs a minimum, written as name>=version.")
    print(f"{found[1]}=={found[2]}")
