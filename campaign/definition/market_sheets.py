"""Curves, dividends and surfaces from CSV files, as the tables that a campaign file would give."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from campaign.definition.cells import Notation, is_number
from campaign.definition.sheet import Sheet, SheetKind, SheetRow, read_sheet
from campaign.definition.text import NamedFile
from workers.schema.dates import is_date, is_date_or_tenor, is_tenor
from workers.schema.text import canonical_word, read_number

_TIMES = {
    "date": r"((ex|ex_?div(idend)?|maturity|expiry|end|pillar)_?)?dates?",
    "times": r"t|times?|years?|maturit(y|ies)|expir(y|ies|ation)|pillars?|terms?",
    "tenor": r"tenors?",
}
"""The heads of a column of times. If a file has several, the first of these is taken."""
_VOLATILITY = r"vols?|volatilit(y|ies)"
_FORWARD = r"(forward|fwd)s?"
_RATES = {
    "zero": r"zeros?|(zero|spot)_?(coupon_?)?(rate|yield)s?",
    "forward": rf"{_FORWARD}(_?rates?)?",
    "discount": r"dfs?|discounts?|discount_?factors?",
}
_COLUMNS = {
    "rate": _RATES,
    "dividend": _RATES,
    "volatility": {
        "implied": rf"implied|ivs?|(implied_?|atm_?)?({_VOLATILITY})",
        "forward": rf"{_FORWARD}(_?({_VOLATILITY}))?",
    },
    "cash_dividends": {"amounts": r"amounts?|cash|(cash_?)?dividends?(_?amounts?)?"},
}
"""For each key of a model, the heads of each kind of value that its file may hold."""
_UNITS = re.compile(r"[(\[]\s*(in\s+)?(%|percent|years?|y|yrs?)\s*[)\]]|(\sin\s*)?%")
_PERCENT = re.compile(r"%|percent", re.IGNORECASE)
_KIND = re.compile(r"(?<![a-z])(?:(?P<local>local|dupire)|implied)", re.IGNORECASE)
_SPOTS = re.compile(r"(?P<local>spots?)\b(?!\W*\d)", re.IGNORECASE)
_RELATIVE = re.compile(
    r"moneyness|delta|\blog|\bln\b|\bk ?/ ?[sf]|relative|% ?(of )?(spot|atm|f)", re.IGNORECASE
)
_ACROSS = re.compile(r"strike|spot|\bk\b", re.IGNORECASE)
_DOWN = re.compile(r"time|maturit|expir|tenor|date|\bt\b", re.IGNORECASE)


class _Cells:
    """Reads a sheet's cells, and refuses a bad one with its line."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        texts = {cell for row in (sheet.header, *sheet.rows) for cell in row.cells}
        self._notation = Notation(texts, sheet.separator)

    def number(self, row: SheetRow, column: int, percent: bool = False, is_share: bool = True) -> float:
        """With `percent`, a bare number is a percentage too. Only a share may be one."""
        try:
            plain = self._notation.number(self._filled(row, column)) or row.cells[column]
            plain += "%" if percent and is_number(plain) and "%" not in plain else ""
            return float(read_number(plain, percent=is_share))
        except ValueError as error:
            raise self._sheet.refuse(row.line, f"column {column + 1} {error}") from None

    def time(self, row: SheetRow, column: int) -> float | str:
        """A number of years, a tenor, or a date in ISO form."""
        try:
            if is_date(text := self._filled(row, column)):
                return self._notation.date(text)
            if not is_tenor(text) and not is_number(text):
                raise ValueError(f"must be years, a date or a tenor such as 6M, not {text!r:.60}.")
        except ValueError as error:
            raise self._sheet.refuse(row.line, f"column {column + 1} {error}") from None
        return text if is_tenor(text) else self.number(row, column, is_share=False)

    def _filled(self, row: SheetRow, column: int) -> str:
        if not row.cells[column]:
            raise ValueError("is empty. Fill it in, or remove its row.")
        return row.cells[column]


def read_curve(file: NamedFile, key: str) -> dict[str, Any]:
    """The table of a model's key, from a column of times and one of values. Others are left out."""
    values = _COLUMNS[key]

    def meaning(head: str) -> str:
        word = canonical_word(_UNITS.sub("", head.lower()))
        return next(
            (name for name, heads in (_TIMES | values).items() if re.fullmatch(heads, word)), ""
        )

    def merit(cells: Sequence[str]) -> tuple[int, ...]:
        found = set(map(meaning, cells))
        return (bool(found & _TIMES.keys()) and bool(found & values.keys()),)

    advice = f"Head one column time, date or tenor, and another {' or '.join(values)}."
    sheet = read_sheet(file, SheetKind(merit, lambda head: meaning(head) in values, "time", advice))
    heads, cells = list(map(meaning, sheet.header.cells)), _Cells(sheet)
    when = min((i for i, x in enumerate(heads) if x in _TIMES), key=lambda i: [*_TIMES].index(heads[i]))
    for columns in ([x == heads[when] for x in heads], [x in values for x in heads]):
        rivals = [head for head, is_one in zip(sheet.header.cells, columns, strict=True) if is_one]
        if len(rivals) > 1:
            problem = f"{rivals[0]} and {rivals[1]} cannot both be used. Start one's head with #."
            raise sheet.refuse(sheet.header.line, problem)
    what = next(i for i, x in enumerate(heads) if x in values)
    percent, is_share = bool(_PERCENT.search(sheet.header.cells[what])), key != "cash_dividends"
    return {
        "times": [cells.time(row, when) for row in sheet.rows],
        heads[what]: [cells.number(row, what, percent, is_share) for row in sheet.rows],
    }


def _points_across(cells: Sequence[str]) -> range:
    """The columns of the two or more numbers or times that end a header, after its corner."""
    end = max((i + 1 for i, cell in enumerate(cells) if cell), default=0)
    start = end
    while start and (is_number(cells[start - 1]) or is_date_or_tenor(cells[start - 1])):
        start -= 1
    return range(start, end) if start and end - start > 1 else range(0)


_GRID = SheetKind(
    lambda cells: (bool(_points_across(cells)),),
    is_number,
    "time",
    "Write time, then the strikes; and below that each time, then its volatilities.",
)


def read_surface(file: NamedFile) -> dict[str, Any]:
    """A grid of implied volatilities, or of local ones if its corner, its title or its name says so."""
    sheet = read_sheet(file, _GRID)
    header, columns, cells = sheet.header, _points_across(sheet.header.cells), _Cells(sheet)
    side = columns[0] - 1
    _check_side(sheet, side)
    corner = " ".join(header.cells[: columns[0]])
    percent = bool(_PERCENT.search(corner))
    grid = [[cells.number(row, i, percent) for i in columns] for row in sheet.rows]
    across, down = [(header, i) for i in columns], [(row, side) for row in sheet.rows]
    if _has_times_across(sheet, corner, across, down):
        across, down, grid = down, across, [list(row) for row in zip(*grid, strict=True)]
    titles = " ".join(cell for row in sheet.titles for cell in row.cells)
    if relative := _RELATIVE.search(f"{corner} {titles}"):
        problem = f"this file speaks of {relative[0]!r}, but strikes are prices. Give them as such."
        raise sheet.refuse(header.line, problem)
    hints = (
        _KIND.search(corner),
        _KIND.search(titles),
        _SPOTS.search(corner),
        _KIND.search(file.path.stem),
    )
    is_local = next((hint["local"] for hint in hints if hint), None)
    points, values = ("spots", "local") if is_local else ("strikes", "implied")
    return {
        "times": [cells.time(*at) for at in down],
        points: [cells.number(*at, is_share=False) for at in across],
        values: grid,
    }


def _check_side(sheet: Sheet, side: int) -> None:
    """Refuse a column of values whose head is no number, rather than take it for the times."""
    head, first = sheet.header.cells[side], sheet.rows[0].cells
    is_named = _DOWN.search(head) or _ACROSS.search(head) or is_date_or_tenor(first[side])
    if not is_named and any(is_number(cell) or is_date_or_tenor(cell) for cell in first[:side]):
        problem = (
            f"column {side + 1} is headed {head!r:.40}, which is no strike or time. Mend or remove it."
        )
        raise sheet.refuse(sheet.header.line, problem)


_Places = Sequence[tuple[SheetRow, int]]


def _has_times_across(sheet: Sheet, corner: str, across: _Places, down: _Places) -> bool:
    """Dates and tenors tell, and so does a corner such as strike/time, which names the rows first."""
    for places in (down, across):
        if any(is_date_or_tenor(row.cells[i]) for row, i in places):
            return places is across
    strikes, times = _ACROSS.search(corner), _DOWN.search(corner)
    if not strikes or times:
        return bool(strikes and times and strikes.start() < times.start())
    top, side = ([_Cells(sheet).number(*own[i]) for i in (0, -1)] for own in (across, down))
    if max(top) >= min(side) and max(side) >= min(top):
        problem = f"{corner!r:.40} may name the rows or the columns. Write time/strike or strike/time."
        raise sheet.refuse(sheet.header.line, problem)
    return max(top) < min(side)
