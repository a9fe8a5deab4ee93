"""Run the generated checks at length: ``python -m benchmarks.generated [--examples N --seed S]``.

Further arguments go to pytest, such as ``-k ipw``.
"""

import argparse
import os
import re
import sys
from collections import Counter
from pathlib import Path

import pytest

CHECKS = Path(__file__).parent.parent / "tests" / "generated"


class Tally:
    """A pytest plugin that adds up Hypothesis's statistics for each file."""

    def __init__(self):
        self.passed, self.failed = Counter(), Counter()

    def pytest_runtest_teardown(self, item):
        statistics = getattr(item, "hypothesis_statistics", "")
        for passed, failed in re.findall(r"(\d+) passing\D+(\d+) failing", statistics):
            self.passed[item.path.name] += int(passed)
            self.failed[item.path.name] += int(failed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--examples",
        type=int,
        default=400,
        help="the profile's number, of which a slow check takes a share for each estimator",
    )
    parser.add_argument("--seed", type=int, default=0)
    options, rest = parser.parse_known_args()
    os.environ["LONG_EXAMPLES"] = str(options.examples)
    profile = ["--hypothesis-profile=long", f"--hypothesis-seed={options.seed}"]
    status = pytest.main([str(CHECKS), *profile, *rest], plugins=[tally := Tally()])
    for file, passed in tally.passed.items():
        print(f"{file}: {passed + tally.failed[file]} cases, {tally.failed[file]} failed")
    print(f"{tally.passed.total() + tally.failed.total()} cases ran with seed {options.seed}.")
    return status


if __name__ == "__main__":
    sys.exit(main())
