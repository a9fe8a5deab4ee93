"""Take an SPSS file and a sheet of percentages to a workbook, in the current folder.

It uses the command that is installed beside this Python, and nothing else of the package.
"""

import subprocess
import sys
from pathlib import Path

import fastexcel
import polars as pl
import pyreadstat
import xlsxwriter

SHARES = {
    "sex": {"f": 51, "m": 49},
    "age": {"18-34": 28, "35-54": 34, "55+": 38},
    "region": {1: 22, 2: 26, 3: 31, 4: 21},
}
#: The poll's mean score and its share of green votes under these margins, by R's survey package.
EXPECTED = (5.09591093, 0.353597213)

poll = pl.read_csv(Path(__file__).parent.parent / "tests/poll.csv")
labels = {
    name: dict(enumerate(poll[name].drop_nulls().unique().sort(), 1))
    for name in ("sex", "age", "vote")
}
coded = poll.with_columns(
    pl.col(name).replace_strict({label: code for code, label in own.items()}, default=9)
    for name, own in labels.items()
)
labels["vote"][9] = "No answer"
pyreadstat.write_sav(coded, "poll.sav", variable_value_labels=labels, missing_ranges={"vote": [9]})

with xlsxwriter.Workbook("census.xlsx") as book:
    sheet, percent, row = book.add_worksheet("Adults"), book.add_format({"num_format": "0%"}), 2
    sheet.write(0, 0, "Adults in the census")
    for name, margin in SHARES.items():
        sheet.write_row(row, 0, [name.title(), "Share"])
        sheet.write_column(row + 1, 0, [*margin, "Total"])
        sheet.write_column(row + 1, 1, [x / 100 for x in (*margin.values(), 100)], percent)
        row += len(margin) + 3
    sheet.write(row, 0, "Source: simulated")

command = Path(sys.executable).with_name("polars-nonprob")
subprocess.run([command, "init", "poll.sav", "census.xlsx"], check=True, stdout=subprocess.DEVNULL)
subprocess.run([command, "run", "job.toml"], check=True)

report = fastexcel.read_excel("output/report.xlsx")
numbers = [
    number
    for name in report.sheet_names
    for column in report.load_sheet(name, header_row=None, dtypes="float").to_polars()
    for number in column.drop_nulls()
]
for expected in EXPECTED:
    if not any(abs(number - expected) < 1e-7 for number in numbers):
        sys.exit(f"The workbook lacks the estimate {expected}.")
print("The workbook has the estimates that R gives.")
