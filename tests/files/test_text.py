"""Text files: each is read right, or refused with an argument that then works."""

import datetime as dt
import gzip
import re

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_nonprob as pn

TABLE = {"sex": ["f", "m", "f"], "age": [31, 47, 52], "score": [1.5, 2.25, -3.0]}
HEAD, BODY = "sex,age,score\n", "f,31,1.5\nm,47,2.25\nf,52,-3\n"
PLAIN = HEAD + BODY
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def same(found, expected):
    assert_frame_equal(found, pl.DataFrame(expected), check_exact=True)


SAVED = {
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "gzip": gzip.compress(PLAIN.encode()),
    "carriage returns": PLAIN.replace("\n", "\r"),
    "bars and spaces": PLAIN.replace(",", " | "),
    "decimal commas": GERMAN,
    "a stated separator": "sep=;\n" + GERMAN,
    "titles with commas": "Poll, May 2024\nAdults, 18 and over\n" + GERMAN + "Source: A, B\n",
    "a title with as many commas": "Poll, wave 2, adults\n\n" + PLAIN,
    "a padded title": "Poll,,\n,,\n" + PLAIN + ",,\nSource: our panel,,\n",
    "details": "Exported:,2024-05-01\nBy:,panel\n\n" + PLAIN,
    "comments": "# made by a script, on Monday, at noon\n" + PLAIN + "# end\n",
    "groups of columns": "Person,,Answers\n" + PLAIN,
    "blank rows": HEAD + "\n,,\n   \n" + BODY.replace("\n", "\n\n"),
    "footnotes": PLAIN + "* provisional\nand subject to revision\n",
    "a remark": PLAIN + "\nWeighted to the census, see the annex\n",
    "sums": PLAIN + "Total,130,0.75\n",
    "joined files": HEAD + "f,31,1.5\n" + HEAD + "m,47,2.25\nf,52,-3\n",
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "space after a quote": PLAIN.replace("f,", '"f" ,'),
    "typed numbers": HEAD + "f,３１,+1.5\nm,47,225e-2\nf,52,(3.0)\n",
    "a typographic minus": PLAIN.replace("-", "−"),
}


@pytest.mark.parametrize("kind", SAVED)
def test_ways_to_save_one_table(csv, kind):
    same(pn.read(csv(SAVED[kind])), TABLE)


REFUSED = {
    "no header": (BODY, "names=", {"names": list(TABLE)}),
    "units": (HEAD + "-,years,points\n" + BODY, "skip_rows=[2]", {"skip_rows": [2]}),
    "dashes for units": (HEAD + ",-,-\n" + BODY, "skip_rows=[2]", {"skip_rows": [2]}),
    "descriptions": (
        HEAD + "Your sex?,Your age?,Your score?\nQ1,Q2,Q3\n" + BODY,
        "skip_rows=[2, 3]",
        {"skip_rows": [2, 3]},
    ),
    "details without a gap": ("Wave,3,May\n" + PLAIN, "header_row=2", {"header_row": 2}),
    "a long line": (PLAIN + "m,40,1,5\n", "skip_rows=[5]", {"skip_rows": [5]}),
    "a cut line": (PLAIN + "m,4", "skip_rows=[5]", {"skip_rows": [5]}),
    "a second table": (
        PLAIN + "\nregion,count,share\nnorth,3,0.5\n",
        "header_row=1, last_row=4",
        {"header_row": 1, "last_row": 4},
    ),
    "a second wave": (PLAIN + "\nWave 2\n" + PLAIN, "last_row=4", {"last_row": 4}),
    "means as a total": (PLAIN + "Total,43.3,0.25\n", "last_row=4", {"last_row": 4}),
    "repeated names": (
        "sex,age,age\n" + BODY,
        "names= with header_row=1",
        {"names": list(TABLE), "header_row": 1},
    ),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_doubtful_layout_names_its_remedy(csv, kind):
    text, words, remedy = REFUSED[kind]
    with pytest.raises(pn.InputError, match=re.escape(words)):
        pn.read(csv(text))
    same(pn.read(csv(text), **remedy), TABLE)


def test_sparse_last_rows_are_records(csv):
    same(pn.read(csv("id,x\n1,5\n2,6\n\n3,\n")), {"id": [1, 2, 3], "x": [5, 6, None]})
    for last in ("f", "other", "Prefer not to say"):
        assert pn.read(csv(f"{PLAIN}{last},,\n")).row(-1) == (last, None, None)
    for last in ("Note: I liked it,5,f", "* none,,f"):
        assert pn.read(csv(f"remark,x,sex\ngood,1,f\nbad,2,m\n{last}\n")).height == 3
    assert pn.read(csv("sex,n\nf,1\nm,2\nSource: census, 2021\n")).height == 2
    options = "answer,n\na) Agree,1\nb) Disagree,2\nc) Unsure,\n"
    assert pn.read(csv(options)).height == 3
    assert pn.read(csv("q,x\nTotal,1\nPart,5\nTotal,6\n")).height == 3


PEOPLE = "id,age,score\n" + "".join(f"{k},{20 + k},{k % 5 + 1}\n" for k in range(1, 31))


@pytest.mark.parametrize("last", [",1065,90", "465,1065,90", ",1065,", "Sum,1065,90"])
def test_a_row_of_sums_is_no_respondent(csv, last):
    same(pn.read(csv(PEOPLE + last)), pn.read(csv(PEOPLE)))
    assert pn.read(csv(PEOPLE + ",35,3")).height == 31


@pytest.mark.parametrize(
    "last", ["Average,35.5,3", "\nMean,35.5,3\nMax,50,5", ",35.5,3", ",1065,3"]
)
def test_other_summaries_are_refused(csv, last):
    with pytest.raises(pn.InputError, match=r"last_row=(3[12]) to leave") as caught:
        pn.read(path := csv(PEOPLE + last))
    last_row = int(re.search(r"last_row=(\d+)", str(caught.value))[1])
    assert pn.read(path, last_row=last_row).height == 30


def test_a_sentence_that_may_be_a_comment(csv):
    path = csv("comment,score\ngood,1\nbad,2\nI did not like the service at all.,\n")
    with pytest.warns(pn.NonprobWarning, match="last_row=4 if it is data"):
        assert pn.read(path).height == 2
    assert [pn.read(path, last_row=row).height for row in (3, 4)] == [2, 3]


@pytest.mark.parametrize("first", ["2024-01-01 10:00:00", "web"])
def test_headings_over_a_table_without_numbers(csv, first):
    ids = '"{""ImportId"":""a""}","{""ImportId"":""b""}"'
    path = csv(f"Start,Q1\nStart date,Your sex?\n{ids}\n" + f"{first},f\n{first},m\n" * 3)
    with pytest.raises(pn.InputError, match=re.escape("skip_rows=[2, 3]")):
        pn.read(path)
    assert pn.read(path, skip_rows=[2, 3]).height == 6


def test_a_narrow_header_over_text_is_no_title(csv):
    path = csv("sex,brands,,\nf,Coke,Pepsi,Fanta\nm,Pepsi,,\nm,Coke,Fanta,Cola\n")
    with pytest.raises(pn.InputError, match="header_row="):
        pn.read(path)
    assert pn.read(path, header_row=1).shape == (3, 4)


@pytest.mark.parametrize("separator", "\t ")
def test_row_names_as_r_writes_them(csv, separator):
    path = csv('"a" "b"\n"1" 3 4\n"2" 5 6\n'.replace(" ", separator))
    with pytest.raises(pn.InputError, match=re.escape("header_row=1 and names=['row', 'a', 'b']")):
        pn.read(path)
    assert pn.read(path, header_row=1, names=["row", "a", "b"]).rows() == [(1, 3, 4), (2, 5, 6)]


def test_short_lines_can_be_filled(csv):
    with pytest.raises(pn.InputError, match="short_rows='fill'"):
        pn.read(path := csv(PLAIN + "m,40\n"))
    assert pn.read(path, short_rows="fill").row(-1) == ("m", 40, None)


def test_headers_that_are_odd_but_clear(csv):
    assert pn.read(csv(",x\n0,5\n1,6\n")).columns == ["column_1", "x"]
    assert pn.read(csv("a,,c\nu,v,w\nx,y,z\n")).shape == (2, 3)
    assert pn.read(csv("region,2020,2021\nnorth,5,6\n")).columns == ["region", "2020", "2021"]
    assert pn.read(csv("*,^a$\n1,2\n"), columns="*").rows() == [(1,)]
    assert pn.read(csv(HEAD)).shape == (0, 3)
    same(pn.read(csv("a, b;x\n0;0,5\nSource: A, B\n")), {"a, b": [0], "x": [0.5]})
    same(pn.read(csv("x\n1,5\n2,25\n")), {"x": [1.5, 2.25]})
    same(pn.read(csv("id,q\n1,a;b\n2,b;c\n")), {"id": [1, 2], "q": ["a;b", "b;c"]})


def test_two_separators(csv):
    with pytest.raises(pn.InputError, match="separator=';'"):
        pn.read(path := csv("name, first;age\nSmith, J;3\n"))
    assert pn.read(path, separator=";").row(0) == ("Smith, J", 3)


def test_quotation_marks(csv):
    assert pn.read(csv('a,b\n"x,\n""y""",1\n')).row(0) == ('x,\n"y"', 1)
    assert pn.read(csv('a,b\n12" pizza,1\n')).row(0) == ('12" pizza', 1)
    for text in ('a,b\n1,"x\n2,y\n3,"z"\n', 'a,b\n1,x\n2,"y\n'):
        with pytest.raises(pn.InputError, match="quotation mark"):
            pn.read(csv(text))


COLUMNS = [
    (["007", "12"], ["007", "12"]),
    (['="007"', '="12"'], ["007", "12"]),
    (["01.1", "10.2"], ["01.1", "10.2"]),
    (["12345678901234567890", "1"], ["12345678901234567890", "1"]),
    (["9007199254740993", "1"], [9007199254740993, 1]),
    (["+4412345", "+4498765"], ["+4412345", "+4498765"]),
    (["1E5", "12E1"], ["1E5", "12E1"]),
    (["1", "2", "4+"], ["1", "2", "4+"]),
    (["None", "1", "2"], ["None", "1", "2"]),
    (["1,234.5", "12"], [1234.5, 12.0]),
    (["1.234,5", "12"], [1234.5, 12.0]),
    (["1 200", "1'300", "1\xa0400"], [1200, 1300, 1400]),
    (["1,234,567", "1,000"], [1234567, 1000]),
    (["12,34,567", "5"], [1234567, 5]),
    (["0,125", "1,250"], [0.125, 1.25]),
    (["7%", "51,5 %", "0"], [0.07, 0.515, 0.0]),
    (["$5", "-$6.50"], [5.0, -6.5]),
    (["$5", "€6"], ["$5", "€6"]),
    (["5", "NA", ".", "#N/A", "n/a"], [5, None, None, None, None]),
    (["TRUE", "false", "NA"], [True, False, None]),
    (["Yes", "No"], ["Yes", "No"]),
    (["NA", "DE"], ["NA", "DE"]),
    (["N/A", "good"], ["N/A", "good"]),
    (["e\u0301", "é"], ["é", "é"]),
    (["2024-01-31", ""], [dt.date(2024, 1, 31), None]),
    (
        ["2024-01-31T10:30", "2024-02-01"],
        [dt.datetime(2024, 1, 31, 10, 30), dt.datetime(2024, 2, 1)],
    ),
    (["01/02/2024", "31.12.2024"], ["01/02/2024", "31.12.2024"]),
]


@pytest.mark.parametrize(("cells", "values"), COLUMNS, ids=lambda cells: str(cells[0]))
def test_types(csv, cells, values):
    text = "id\tx\n" + "".join(f"{k}\t{cell}\n" for k, cell in enumerate(cells))
    same(pn.read(csv(text)).select("x"), {"x": values})


@pytest.mark.parametrize("text", ["a;b\nx;1,234\n", "a;b\nx;1.234\n", 'a,b\nx,"1,234"\n'])
def test_a_mark_that_may_be_either(csv, text):
    with pytest.raises(pn.InputError, match="decimal_comma=True"):
        pn.read(path := csv(text))
    assert pn.read(path, decimal_comma="," in text[4:] and "." not in text)["b"][0] == 1.234
    assert pn.read(path, decimal_comma="." in text)["b"][0] == 1234


def test_other_columns_show_the_mark(csv):
    assert pn.read(csv("a;b\n2,5;1.234\n")).row(0) == (2.5, 1234)
    assert pn.read(csv("a;b\n2.5;1.234\n")).row(0) == (2.5, 1.234)
    assert pn.read(csv("a,b\nx,1.234\n")).row(0) == ("x", 1.234)
    with pytest.raises(pn.InputError, match="decimal_comma="):
        pn.read(path := csv("a;b\n2,5;1.1\n"))
    assert pn.read(path, decimal_comma=True).row(0) == (2.5, "1.1")
    assert pn.read(path, decimal_comma=True, numbers="b").row(0) == (2.5, 1.1)


def test_lists_of_answers_are_no_decimals(csv):
    with pytest.raises(pn.InputError, match="lists of answers"):
        pn.read(path := csv('id,q\n1,"1,3"\n2,2\n'))
    assert pn.read(path, text="q")["q"].to_list() == ["1,3", "2"]


@pytest.mark.parametrize("text", ['id,q\n1,"1,10"\n2,3\n3,"5,2"\n', "id\tq\n1\t1,2\n2\t3\n"])
def test_lists_in_any_order_and_file(csv, text):
    with pytest.raises(pn.InputError, match="lists of answers"):
        pn.read(csv(text))


def test_another_column_shows_that_commas_are_decimal(csv):
    assert pn.read(csv("a\tb\n1,2\t0,5\n3\t1\n")).rows() == [(1.2, 0.5), (3, 1)]


def test_codes_that_would_merge(csv):
    with pytest.raises(pn.InputError, match="different codes"):
        pn.read(path := csv("id,item\n1,1.1\n2,1.10\n"))
    assert pn.read(path, text="item")["item"].to_list() == ["1.1", "1.10"]
    assert pn.read(path, numbers="item")["item"].to_list() == [1.1, 1.1]


def test_hundreds_beside_thousands(csv):
    with pytest.raises(pn.InputError, match=r"'1\.200' in 'income'"):
        pn.read(path := csv("version;income\n1.1;1.200\n1.2;950\n"))
    assert pn.read(path, decimal_comma=True).rows() == [("1.1", 1200), ("1.2", 950)]


def test_a_word_among_few_whole_numbers(csv):
    with pytest.warns(pn.NonprobWarning, match="'refused'"):
        pn.read(csv(PEOPLE + "31,40,refused\n"))
    assert pn.read(csv(PEOPLE + "31,40,6+\n"))["score"][-1] == "6+"


def test_some_percent_signs(csv):
    with pytest.raises(pn.InputError, match="percent sign"):
        pn.read(csv("sex,share\nf,51%\nm,49\n"))


def test_na_among_text(csv):
    assert pn.read(csv("x,vote\nNA,red\n2,NA\n"))["vote"].to_list() == ["red", None]
    for text in ("x,vote\n1,red\n2,NA\n", "x,vote\nNA,DE\n2,NA\n"):
        with pytest.warns(pn.NonprobWarning, match=r"null_values=\['NA'\]"):
            assert pn.read(csv(text))["vote"][1] == "NA"
        path = csv(text)
        assert pn.read(path, null_values=["NA"])["vote"][1] is None
        assert pn.read(path, text="vote")["vote"][1] == "NA"


def test_words_and_errors_among_numbers(csv):
    path = csv("id,x\n" + "".join(f"{k},{k}.5\n" for k in range(9)) + "9,refused\n")
    with pytest.warns(pn.NonprobWarning, match=r"'refused' \(line 11\)"):
        assert pn.read(path)["x"].dtype == pl.String
    with pytest.raises(pn.InputError, match="no number"):
        pn.read(path, numbers="x")
    assert pn.read(path, null_values="refused")["x"].sum() == 40.5
    with pytest.warns(pn.NonprobWarning, match="#DIV/0!"):
        found = pn.read(path := csv("id,x\n1,2\n2,#DIV/0!\n"))
    assert found["x"].to_list() == [2, None]
    assert pn.read(path, null_values="#DIV/0!")["x"].to_list() == [2, None]


def test_arguments_for_columns(csv):
    path = csv("id,zip,x,day\n007,1010,99.0,01/02/2024\n099,2020,5,13/02/2024\n")
    options = {"numbers": "id", "text": "zip", "null_values": {"x": 99}, "date_format": "%d/%m/%Y"}
    assert pn.read(path, **options).row(0) == (7, "1010", None, dt.date(2024, 2, 1))
    with pytest.raises(pn.InputError, match="date_format="):
        pn.read(path, date_format="%m/%d/%Y")
    for argument in ("columns", "text", "numbers"):
        with pytest.raises(pn.InputError, match="Did you mean 'zip'"):
            pn.read(path, **{argument: "zipp"})


PLACES = {
    "cp1252": [
        "Zürich Köln Gießen",
        "Île-de-France Rhône-Alpes Isère Côte-d’Or",
        "España Andalucía León",
        "São Paulo Paraná",
        "København Århus Næstved",
        "Malmö Västerås",
        "Don’t know",
        "£10–£20",
        "Città Forlì",
        "café",
        "São Zürich España",
    ],
    "cp1250": ["Łódź Śląskie małopolskie", "Plzeň Ústí Jihočeský Středočeský", "Iaşi Timiş Bacău"],
    "cp1251": ["Москва Казань Нижний Новгород", "Київ Львів"],
    "cp1253": ["Αττική Κρήτη Ήπειρος"],
    "cp1254": ["İstanbul Eskişehir Muğla"],
    "cp932": ["東京都 大阪府 はい いいえ"],
    "gbk": ["北京 上海 浙江 重庆 新疆"],
    "iso8859_2": ["Śląskie łódzkie"],
    "cp850": ["Köln Zürich"],
    "koi8_r": ["Москва Казань"],
}
DOUBTFUL = {
    "cp1252": ["Liège", "Bogotá Medellín", "fête", "Genève Länggasse"],
    "cp1250": ["Győr", "Kočevje"],
    "cp1251": ["жен муж"],
    "cp1255": ["ירושלים חיפה"],
    "cp1256": ["القاهرة دبي"],
    "cp1257": ["Šiaulių Klaipėdos", "Rīga Liepāja"],
    "cp949": ["서울 부산 대구"],
    "cp950": ["台北 高雄"],
    "cp874": ["กรุงเทพ เชียงใหม่"],
    "mac_roman": ["Zürich Genève Köln", "café", "España Sí México"],
}


def places(text, encoding):
    return (
        "".join(f"{word};1\n" for word in ["place", *text.split()])
        .replace("1", "n", 1)
        .encode(encoding)
    )


@pytest.mark.parametrize(("encoding", "text"), [(e, t) for e in PLACES for t in PLACES[e]])
def test_code_pages_that_the_words_show(csv, encoding, text):
    assert pn.read(csv(places(text, encoding)))["place"].to_list() == text.split()


@pytest.mark.parametrize(("encoding", "text"), [(e, t) for e in DOUBTFUL for t in DOUBTFUL[e]])
def test_a_code_page_is_never_guessed_wrongly(csv, encoding, text):
    path = csv(places(text, encoding))
    assert pn.read(path, encoding=encoding)["place"].to_list() == text.split()
    try:
        assert pn.read(path)["place"].to_list() == text.split()
    except pn.InputError as error:
        assert "encoding=" in str(error)


def test_encodings_that_disagree(csv):
    with pytest.raises(pn.InputError, match="line 3 has bytes of another"):
        pn.read(csv("a,b\nZürich Köln,1\n".encode() + "Genève,2\n".encode("cp1252")))
    with pytest.raises(pn.InputError, match="marked as UTF-8"):
        pn.read(csv(PLAIN.encode("utf-8-sig")), encoding="cp1252")
    with pytest.raises(pn.InputError, match="line 2 is not in"):
        pn.read(csv("a,b\né,1\n".encode("cp1252")), encoding="utf8")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", "\n,,\n", "no cells"),
        ("a.xls", "<html><table>", "HTML"),
        ("a.csv", '[{"a": 1, "b": 2}]', "JSON"),
        ("a.bin", bytes(range(256)), "not text"),
        ("a.csv.gz", gzip.compress(PLAIN.encode())[:-9], "cannot be read"),
        *((f"a.{suffix}", PLAIN, "a\\.") for suffix in ("xlsx", "sav", "dta", "parquet", "xpt")),
    ],
    ids=lambda value: str(value)[:12],
)
def test_files_that_hold_no_table(csv, name, content, words):
    with pytest.raises(pn.InputError, match=words):
        pn.read(csv(content, name))


def test_paths(csv, tmp_path):
    path = csv(PLAIN, "poll [1].CSV")
    with pytest.raises(pn.InputError, match="Did you mean 'poll"):
        pn.read(tmp_path / "pol [1].csv")
    (frame := pn.read(str(path))).write_parquet(tmp_path / "poll [1].dat")
    frame.write_ipc(tmp_path / "poll.arrow")
    for name in ("poll [1].dat", "poll.arrow"):
        same(pn.read(tmp_path / name), TABLE)
    found = pn.read(tmp_path / "poll.arrow", columns=["age", "sex"], null_values=[47, "f"])
    same(found, {"age": [31, None, 52], "sex": [None, "m", None]})


@pytest.mark.parametrize(
    "options",
    [
        {"sheet": "Data"},
        {"labels": False},
        {"amount": "n"},
        {"separator": ";;"},
        {"encoding": "klingon"},
        {"header_row": 0},
        {"cells": "3-4"},
        {"cells": "A1:B2", "last_row": 2},
        {"margins": True, "text": "sex"},
        {"null_values": [None]},
    ],
    ids=str,
)
def test_no_argument_is_ignored(csv, options):
    with pytest.raises(pn.OptionError, match=list(options)[-1]):
        pn.read(csv(PLAIN), **options)
