"""Timing, and putting measured tables into the docs."""

import re
import sys
import time
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def best(work, repeats=5):
    """The shortest of several timings in seconds, after one run to warm up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def write(name, text):
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` in the docs."""
    pattern = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        if pattern.search(old := page.read_text()):
            page.write_text(pattern.sub(lambda found: f"{found[1]}{text}\n{found[2]}", old))
            return
    raise SystemExit(f"No page in docs has the marker <!-- {name} -->.")


def publish(name, header, rows):
    """Print a table, and with --write on the command line put it in the docs too."""
    text = table(header, rows)
    print(f"\n{text}", flush=True)
    if "--write" in sys.argv:
        write(name, text)
