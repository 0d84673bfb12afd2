"""Each way of saving a file gives the clean file's runs, or a message with the line and the cause."""

import contextlib
import csv
import io
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import campaign
from campaign.definition.campaign import load
from campaign.definition.files import read_toml
from campaign.errors import InputError
from tests.support import assert_same_bits

TOML = """\
rmse = 0.1
seed = 7

[model]
kind = "gbm"
spot = 100
rate = 0.05
volatility = 0.2

[payoff]
kind = "asian"
option = "call"
strike = 100
maturity = 1
fixings = [0.5, 1]

[method]
antithetic = true
"""
BOOK = """\
name,payoff.strike,model.volatility,payoff.option
low,90.5,0.07,call
Zürich,1100,0.25,put
high,110,,call
"""
GERMAN = BOOK.replace(",", ";").replace("90.5", "90,5").replace("0.", "0,")


def encoded(content):
    return content if isinstance(content, bytes) else content.encode()


def runs_of(given):
    return [(point.label, point.key, point.spec) for point in load(given).points]


def toml_runs(folder, content):
    (folder / "c.toml").write_bytes(encoded(content))
    return runs_of("c.toml")


def book_runs(folder, content):
    (folder / "book.csv").write_bytes(encoded(content))
    return toml_runs(folder, 'scenarios = "book.csv"\n' + TOML)


def common_forms(text):
    return {
        "byte-order mark": text.encode("utf-8-sig"),
        "two marks": ("\ufeff" + text).encode("utf-8-sig"),
        "UTF-16": text.encode("utf-16"),
        "UTF-16, big-endian": ("\ufeff" + text).encode("utf-16-be"),
        "UTF-16 without a mark": text.encode("utf-16-le"),
        "UTF-32": text.encode("utf-32"),
        "cp1252": ("# Société, année, 5 €\n" + text).encode("cp1252"),
        "cp1251 in a comment": "# Книга\n".encode("cp1251") + text.encode(),
        "cp932 in a comment": "# 表示\n".encode("cp932") + text.encode(),
        "CRLF": text.replace("\n", "\r\n"),
        "CR": text.replace("\n", "\r"),
        "no last line end": text.rstrip(),
        "DOS end of file": text + "\x1a",
        "blank lines": "\n \n" + text.replace("\n", "\n\n\t\n"),
        "stray spaces": "  " + text.replace("\n", " \xa0\n  "),
        "code fence": f"```text\n{text}```\n",
    }


TOML_FORMS = common_forms(TOML) | {
    "capitals": TOML.upper(),
    "title case": TOML.title(),
    "no-break spaces": TOML.replace(" = ", "\xa0=\u202f"),
    "tabs": TOML.replace(" = ", "\t=\t"),
    "smart quotes": TOML.replace('= "', "= \u201c").replace('"\n', "\u201d\n"),
    "smart quotes in cp1252": TOML.replace('"gbm"', "\u201cgbm\u201d").encode("cp1252"),
    "single smart quotes": TOML.replace('"gbm"', "\u2018gbm\u2019"),
    "numbers in quotes": TOML.replace("0.1", '"1e-1"').replace("7", '" 7 "').replace("100", '"100"'),
    "percent in quotes": TOML.replace("0.05", '"5%"').replace("0.2", '"20 %"'),
    "bare percent": TOML.replace("0.05", "5%").replace("0.2", "20.0 %"),
    "boolean in quotes": TOML.replace("true", '" True "'),
    "list in quotes": TOML.replace("[0.5, 1]", '"[0.5, 1]"'),
    "spaces in a choice": TOML.replace('"call"', '" Call\xa0"'),
    "full-width letters": TOML.replace("gbm", "\uff47\uff42\uff4d"),
    "whole number with a point": TOML.replace("7", "7.0"),
}


@pytest.mark.parametrize("form", TOML_FORMS)
def test_campaign_file_form(folder, form):
    assert toml_runs(folder, TOML_FORMS[form]) == runs_of(tomllib.loads(TOML))


def rewritten(change=lambda row: row, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(map(change, csv.reader(io.StringIO(BOOK))))
    return text.getvalue()


BOOK_FORMS = common_forms(BOOK) | {
    "semicolons": rewritten(delimiter=";"),
    "semicolons and decimal commas": GERMAN,
    "German Excel": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "tabs": rewritten(delimiter="\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t").encode("utf-16"),
    "decimal commas in quotes": rewritten(
        lambda r: [c.replace(".", ",") if c[:1].isdigit() else c for c in r]
    ),
    "all in quotes": rewritten(quoting=csv.QUOTE_ALL),
    "spaces round quotes": rewritten(quoting=csv.QUOTE_ALL).replace(",", " , "),
    "smart quotes": BOOK.replace("put", "\u201cput\u201d").replace("90.5", "\u201c90.5\u201d"),
    "title": 'Book, "Q3; final\n\n' + BOOK,
    "padded title": "Книга,,,\n,,,\n".encode("cp1251") + BOOK.encode(),
    "export details": "Name,My book\nExported,2026-01-02\nRows,3\n" + BOOK,
    "group heads": "Trade,Terms,,\n" + BOOK,
    "sep line": "sep=;\n" + GERMAN,
    "rows of separators": BOOK.replace("\n", "\n,,,\n"),
    "last separator": BOOK.replace("\n", ",\n"),
    "last separator on rows": BOOK.replace("\n", ",\n").replace("option,", "option"),
    "empty first column": rewritten(lambda row: ["", *row]),
    "pandas index": "".join(f"{i - 1 if i else ''},{x}\n" for i, x in enumerate(BOOK.splitlines())),
    "columns reversed": rewritten(lambda row: row[::-1]),
    "columns left out": rewritten(
        lambda row: [*row, *(["# desk", "Notes"] if row[0] == "name" else "ab")]
    ),
    "header repeated": BOOK.replace("high", BOOK.split("\n")[0] + "\nhigh"),
    "letter case": BOOK.replace("name", "Name").replace("payoff.s", "PAYOFF.S").replace("put", "PUT"),
    "percent": BOOK.replace("0.07", "7%").replace("0.25", "25.0 %"),
    "percent and decimal commas": GERMAN.replace("0,07", "7,0\xa0%").encode("cp1252"),
    "exponents": BOOK.replace("0.07", '"7e-2"').replace("1100", "1.1E+03"),
    "exponents and decimal commas": GERMAN.replace("1100", "1,10E+03"),
    "thousands commas": BOOK.replace("1100", '"1,100.00"'),
    "thousands points": GERMAN.replace("1100", "1.100,00"),
    "thousands spaces": GERMAN.replace("1100", "1\xa0100"),
    "thousands apostrophes": BOOK.replace("1100", "1'100"),
    "full-width digits": BOOK.replace("1100", "\uff11\uff11\uff10\uff10"),
    "separate accents": BOOK.replace("ü", "u\u0308"),
    "invisible marks": BOOK.replace("1100", "\u200e1100\u200b"),
}
ROWS = [
    {"name": "low", "payoff.strike": 90.5, "model.volatility": 0.07, "payoff.option": "call"},
    {"name": "Zürich", "payoff.strike": 1100, "model.volatility": 0.25, "payoff.option": "put"},
    {"name": "high", "payoff.strike": 110},
]


@pytest.mark.parametrize("form", BOOK_FORMS)
def test_scenario_file_form(folder, form):
    assert book_runs(folder, BOOK_FORMS[form]) == runs_of(tomllib.loads(TOML) | {"scenarios": ROWS})


def test_the_same_runs_give_the_same_bits(folder):
    book_runs(folder, BOOK)
    clean = campaign.run("c.toml")
    (folder / "book.csv").write_bytes(BOOK_FORMS["percent and decimal commas"])
    toml_runs(folder, ('scenarios = "book.csv"\n' + TOML_FORMS["bare percent"]).encode("utf-16"))
    assert_same_bits(campaign.run("c.toml"), clean)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("0.05", "0,05", 7, "decimal point"),
        ("0.05", ".05", 7, "digit before"),
        ("spot = 100", 'spot = "1,234"', 6, "decimal point"),
        ("spot = 100", 'spot = "10\xb2"', 6, "must be a number"),
        ("strike = 100", "strike = 105%", 13, "percentage of what"),
        ("0.1", '"1%"', 1, "percentage of what"),
        ("[0.5, 1]", "[0,5, 1,0]", 15, "decimal commas"),
        ("[0.5, 1]", '"[0.5,, 1]"', 15, "list such as"),
        ('"gbm"', "gbm", 5, "double quotes"),
        ('"gbm"', '"gbm', 5, "not valid TOML"),
        ("true", '"perhaps"', 18, "true or false"),
        ("seed = 7", "rmse = 1", 2, "twice"),
        ("seed = 7", "seed = 1.2345E+18", 2, "lost its last digits"),
        ("seed = 7", "My campaign", 2, "key = value"),
        ("seed = 7", "seed = 7\0", 2, "NUL"),
        ("seed = 7", 'scenarios = "data\\my.csv"', 2, "forward slashes"),
        ('"call"', '"c\udce0ll"', 12, "UTF-8"),
        ("true\n", "[true", 18, "not valid TOML"),
    ],
)
def test_campaign_file_refused(folder, old, new, line, cause):
    with pytest.raises(InputError, match=rf"(?s)^(?=c.toml)(?=.*line {line}\b).*{cause}"):
        toml_runs(folder, TOML.replace(old, new).encode("utf-8", "surrogateescape"))


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        (BOOK.replace("1100", '"1,100"'), 3, "ambiguous"),
        (GERMAN.replace("1100", "1.100"), 3, "ambiguous"),
        ("name;payoff.strike\na;1,234\n", 2, "ambiguous"),
        ("name;payoff.strike\na;1.234\n", 2, "ambiguous"),
        ("name\tpayoff.strike\na\t90\nb\t1.234\n", 3, "ambiguous"),
        ("payoff.strike\n90,100\n", 2, "ambiguous"),
        (BOOK.replace("1100", '"90,95"'), 3, "other cells have decimal points"),
        (BOOK.replace("0.07", "0,07"), 2, "5 cells"),
        ("payoff.strike,payoff.maturity\n90,1\n90,5,\n", 3, "3 cells"),
        (BOOK.replace("110,,", "110,"), 4, "3 cells"),
        ('payoff.strike,name\n90,"low\n110,high\n', 2, "quote"),
        ('payoff.strike,notes\n90,"low\n110,high\n', 2, "quote"),
        (BOOK.replace("model.volatility", "Payoff.Strike"), 1, "columns 2 and 3"),
        (BOOK.replace("payoff.strike", "strike"), 1, "Did you mean payoff.strike"),
        (BOOK.replace("payoff.strike", "payof.strike"), 1, "Did you mean payoff.strike"),
        (BOOK.replace("payoff.strike", "payoff.strke"), 2, "Did you mean strike"),
        (BOOK.replace("payoff.strike", ""), 2, "no head"),
        (BOOK.replace("high", "low"), 4, "name low is taken"),
        (BOOK.replace("high", "\x1b[1mhigh"), 4, "control character"),
        (BOOK.replace("1100", "105%"), 3, "percentage of what"),
        *((BOOK.replace("1100", x), 3, "number") for x in ("n/a", "NaN", "#REF!", "1e999", "TRUE")),
        (BOOK.replace("0.25", "-0.25"), 3, "at least 0"),
        (BOOK.replace("low", ",USD,,\nlow"), 2, "must be a number"),
        (BOOK + "Total,1300.5,0.32,\n", 5, "totals"),
        ("first,80,0.1,call\n" + BOOK, 1, "above the header"),
        ("model.rate,0.01\n" + BOOK, 1, "above the header"),
        ("low,90\nhigh,110\n", 1, "no header"),
        (BOOK.split("\n")[0], 1, "no scenario"),
        ('payoff.fixings;model.rate\n"[0,5, 1]";0,05\n', 2, "semicolons"),
        (BOOK.encode("utf-16")[:-1], 4, "broken"),
    ],
)
def test_scenario_file_refused(folder, content, line, cause):
    with pytest.raises(InputError, match=rf"(?s)^(?=.*book.csv, line {line}\b).*{cause}"):
        book_runs(folder, content)


@pytest.mark.parametrize(
    ("content", "strikes"),
    [
        ("payoff.strike\n1.234\n", [1.234]),
        ("payoff.strike\n90,5\n1,234\n", [90.5, 1.234]),
        ("name;payoff.strike\na;1,234\nb;0,5\n", [1.234, 0.5]),
        ("name;payoff.strike\na;1.234\nb;0.500\n", [1.234, 0.5]),
        ("name;payoff.strike\na;1.234\nb;2.000,5\n", [1234, 2000.5]),
        ('name,payoff.strike\na,"1,234"\nb,"1,234,567"\n', [1234, 1234567]),
        ("payoff.strike\n\u22121.5\n", [-1.5]),
    ],
)
def test_other_cells_settle_the_notation(folder, content, strikes):
    assert [spec.payoff.strike for _, _, spec in book_runs(folder, content)] == strikes


NAMES = (
    "Société|Größe|5 € \u2013 A|Łódź|Plzeň|Rīga|São|España|Malmö|"
    + "Москва|й|Αθήνα|İzmir|東京|店|表|上海|서울|שלום"
)
PAGES = [f"cp{n}" for n in (*range(1250, 1258), 932, 936, 949, 950, 437, 850)] + ["mac_roman"]


def test_no_code_page_is_misread(folder):
    accepted = set()
    for name in NAMES.split("|"):
        for page in PAGES:
            with contextlib.suppress(UnicodeEncodeError):
                try:
                    ((label, _, _),) = book_runs(folder, f"name,seed\n{name},1\n".encode(page))
                except InputError as error:
                    assert "line 2" in str(error) and "UTF-8" in str(error)
                else:
                    assert label == f"scenario={name}", page
                    accepted.add((name, page))
    assert accepted >= {(name, "cp1252") for name in ("Société", "Größe", "5 € \u2013 A", "Malmö")}


def test_a_sampler_parameter_is_text_only_in_quotes(folder):
    text = 'rmse = 1\n[sampler]\ncommand = ["true"]\nparameters = {a = 7%, b = "7%", c = True}\n'
    ((_, _, spec),) = toml_runs(folder, text)
    assert spec.sampler.parameters == {"a": 0.07, "b": "7%", "c": True}


def test_valid_toml_is_left_as_it_is(folder):
    text = """
    a = "5% # \u201cTrue\u201d \\" \xa0 [1,2, 3,4]"  # it's "odd
    True = 'C:\\x'
    b = \"\"\"two "" 'lines'
    # here\"\"\"\"
    c = '''it's'''
    d = [1,2, 3, [4,5], {e = -1e-3, TRUE = 1, "f.g" = 1979-05-27 07:32:00}]
    [[h . "i"]]
    """
    (folder / "c.toml").write_bytes(text.encode())
    assert read_toml(folder / "c.toml") == tomllib.loads(text)


PIECES = [*(bytes([b]) for b in b"\"',;\t\n[]{}=.%#\\-e10 \0\xe9\xff"), "\u201c".encode(), b"'''", b""]
DAMAGE = st.lists(
    st.tuples(st.integers(0, 250), st.integers(0, 3), st.sampled_from(PIECES)), max_size=4
)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(DAMAGE)
def test_damage_gives_runs_or_one_line(tmp_path_factory, damage):
    folder = tmp_path_factory.getbasetemp()
    for read, content in ((toml_runs, TOML.encode()), (book_runs, BOOK.encode())):
        for at, length, piece in damage:
            at %= len(content)
            content = content[:at] + piece + content[at + length :]
        with contextlib.chdir(folder):
            try:
                assert read(folder, content)
            except InputError as error:
                assert b"\n" not in str(error).encode()
