import openpyxl
import pytest


@pytest.fixture
def csv(tmp_path):
    """Saves text or bytes, and gives the path."""

    def save(content, name="data.csv"):
        (path := tmp_path / name).write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return save


@pytest.fixture
def book(tmp_path):
    """Saves rows, or a dict of them by sheet. `change` gets the first sheet before that."""

    def save(sheets, change=None, name="book.xlsx"):
        made = openpyxl.Workbook()
        made.remove(made.active)
        for title, rows in (sheets if isinstance(sheets, dict) else {"Data": sheets}).items():
            sheet = made.create_sheet(title)
            for row in rows:
                sheet.append(row)
        if change:
            change(made.worksheets[0])
        made.save(path := tmp_path / name)
        return path

    return save
