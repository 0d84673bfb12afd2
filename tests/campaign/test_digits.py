"""What the terminal shows: justified digits, in 80 columns."""

import math
import sys
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from campaign.cli import tables
from campaign.results.digits import duration, error, measured, stated
from campaign.results.text import clipped, width_of


@pytest.mark.parametrize(
    ("value", "doubt", "text"),
    [
        (5.763187, 0.0019, "5.7632"),
        (5.763187, 0.0996, "5.76"),
        (-0.00004, 0.02, "0.000"),
        (123456.7, 12, "123457"),
        (123456.7, 1200, "1.235e5"),
        (4.96912e14, 4e12, "4.969e14"),
        (-3.1234e-11, 4e-13, "-3.123e-11"),
        (9.99996e-6, 1e-8, "1.0000e-5"),
        (1e-20, 1e-12, "0"),
        (1 / 3, 0, "0.333333333333"),
        (1 / 3, 1e-30, "0.333333333333"),
        (1 / 3, math.inf, "0.33"),
        (math.nan, math.nan, "-"),
    ],
)
def test_measured(value, doubt, text):
    assert measured(value, doubt) == text


@given(st.floats(allow_nan=False, allow_infinity=False), st.floats(5e-324, 1e300))
def test_no_digit_is_lost_and_none_is_noise(value, doubt):
    text = measured(value, doubt)
    assert abs(Decimal(text) - Decimal(value)) <= Decimal(doubt) / 19 + abs(Decimal(value)) / 10**11
    assert text == "0" or Decimal(1).scaleb(Decimal(text).as_tuple().exponent) > Decimal(doubt) / 101
    assert len(text) < 20


def test_errors_targets_and_times():
    assert [error(x) for x in (0.0199, 0.0, 130.4, 4e-11)] == ["0.020", "0", "130", "4.0e-11"]
    assert [stated(x) for x in (0.00125, 1e-6, 2.5e-7)] == ["0.00125", "1e-6", "2.5e-7"]
    assert [duration(x) for x in (0.123, 61, 4000, 1e9)] == ["0.12 s", "61 s", "67 min", "32 years"]


@given(st.text(), st.integers(1, 30))
def test_clipped_text_fits(text, width):
    assert width_of(clipped(text, width)) <= width


def test_a_table_fits_a_terminal_and_a_pipe_gets_it_whole(capsys, monkeypatch):
    names = [
        f"A very long name for a trade, {word}, as people write them in books {i}"
        for i, word in enumerate(("日本語", "\x1b[2J"))
    ]
    table = (
        ["scenario", "estimate", "rmse", "cost"],
        [[name, "12.3456", "0.0012", "1.0e9"] for name in names],
    )
    tables.print_table(*table, text_columns=1)
    assert names[0] in capsys.readouterr().out
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    tables.print_table(*table, text_columns=1)
    lines = capsys.readouterr().out.splitlines()
    assert {width_of(line) for line in lines} == {80}
    assert "books 0" in lines[1] and "books 1" in lines[2] and "\x1b" not in lines[2]
