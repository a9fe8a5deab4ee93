"""A poll, from its answers and a sheet of percentages to the client's workbook.

Run as ``python examples/poll.py FOLDER``. It needs the extra ``report``, and first writes the
simulated input to the folder.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

import polars_nonprob as pn

CENSUS = """variable,level,percent
Sex,Women,51
Sex,Men,49
Age,18-34,28
Age,35-54,34
Age,55+,38
Region,North,31
Region,Midlands,25
Region,South,44
"""
VIEWS = ["Strongly agree", "Agree", "Disagree", "Strongly disagree"]


def questionnaire(size=1500):
    """Online volunteers, who are too young. The young like the green party and trust less."""
    rng = np.random.default_rng(1)

    def answers(levels, codes):
        return pl.Series(np.array(levels)[codes], dtype=pl.Enum(levels))

    age = rng.choice(3, size, p=[0.45, 0.35, 0.2])
    vote = np.argmax(rng.gumbel(size=(size, 3)) + np.outer(age, [0.5, -0.5, 0]), axis=1)
    trust = np.clip(np.round(rng.normal(4.5 + 0.6 * age, 2)), 0, 10)
    view = np.digitize(rng.logistic(0.4 * age), [-1, 0.5, 2])
    return pl.DataFrame(
        {
            "Sex": answers(["Women", "Men"], rng.choice(2, size, p=[0.58, 0.42])),
            "Age": answers(["18-34", "35-54", "55+"], age),
            "Region": answers(["North", "Midlands", "South"], rng.choice(3, size)),
            "Vote": answers(["Blue", "Green", "Red"], vote).scatter(range(0, size, 9), None),
            "Trust in parliament, 0 to 10": trust,
            "Rents should be capped": answers(VIEWS, view),
            "Television": rng.random(size) < 0.35 + 0.2 * age,
            "Radio": rng.random(size) < 0.3,
            "Social media": rng.random(size) < 0.8 - 0.25 * age,
        }
    )


folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
questionnaire().write_parquet(folder / "answers.parquet")
(folder / "census.csv").write_text(CENSUS)

# The job itself.
answers = pn.read(folder / "answers.parquet")
census = pn.Totals.from_shares(pn.read(folder / "census.csv"), size=40_000_000)
fit = answers.nonprob.calibrate(
    ["Vote", "Trust in parliament, 0 to 10"],
    on=["Sex", "Age", "Region"],
    reference=census,
    target_nulls="skip",
)
questions = [
    "Vote",
    "Trust in parliament, 0 to 10",
    "Rents should be capped",
    pn.net("Rents should be capped", {"Agree (net)": VIEWS[:2], "Disagree (net)": VIEWS[2:]}),
    pn.multiple(["Television", "Radio", "Social media"], selected=True, name="Sources of news"),
]
for name in ("poll.xlsx", "poll.html"):
    path = fit.write_report(
        folder / name, questions=questions, by=["Sex", "Age", "Region"], title="Autumn poll"
    )
    print(f"Wrote {path}")
