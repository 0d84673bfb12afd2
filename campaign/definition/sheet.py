"""Finds the header and the rows of a CSV file, however a spreadsheet laid them out."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from campaign.definition.sweep import MAX_RUNS
from campaign.definition.text import NamedFile, read_text
from campaign.errors import InputError
from workers.schema.text import trimmed

MAX_BYTES = 32 << 20
MAX_LINE = 1 << 17
_TITLE_LINES = 50
"""How many filled lines are searched for the header."""
_SEPARATORS = ",;\t|"
_FILLED = re.compile(r'(?m)^(?:[^\S\n]|[,;|"])*+[^\n]')


@dataclass(frozen=True)
class SheetKind:
    """What tells the header of one kind of file."""

    merit: Callable[[Sequence[str]], tuple[int, ...]]
    """How well a line's cells would serve as the header. It starts with 0 if they would not."""
    is_head: Callable[[str], bool]
    """Whether a cell names a column of values."""
    row: str
    """What a row holds."""
    advice: str
    """How to write the header."""


@dataclass(frozen=True)
class SheetRow:
    line: int
    cells: Sequence[str]


@dataclass(frozen=True)
class Sheet:
    path: Path
    separator: str
    """Empty if there is one column."""
    header: SheetRow
    rows: Sequence[SheetRow]
    """Each as wide as the header."""
    titles: Sequence[SheetRow]
    """Those above the header."""

    def refuse(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")


def _lines(text: str, path: Path) -> Iterator[str]:
    for number, match in enumerate(re.finditer(r"[^\n]*\n|[^\n]+", text), 1):
        if match.end() - match.start() > MAX_LINE:
            raise InputError(
                f"{path}, line {number} is longer than the limit of {MAX_LINE:,} characters. "
                "Move long values to the campaign file."
            )
        yield match[0]


def _split(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator or ";", skipinitialspace=True), [])
    return [trimmed(cell) for cell in cells]


def _find_header(text: str, path: Path, kind: SheetKind) -> tuple[int, str, list[SheetRow]]:
    """The first line and separator of the most merit, and the rows above that line."""
    filled = ((n, line) for n, line in enumerate(_lines(text, path), 1) if _FILLED.match(line))
    top = list(itertools.islice(filled, _TITLE_LINES))
    if not top:
        raise InputError(f"{path} is empty. Give a header, then a row a {kind.row}. {kind.advice}")

    def merit(line: str, separator: str) -> tuple[int, ...]:
        return kind.merit(_split(line, separator))

    choices = [(n, line, separator) for n, line in top for separator in _SEPARATORS]
    number, line, separator = max(choices, key=lambda choice: merit(*choice[1:]))
    if not merit(line, separator)[0]:
        raise InputError(
            f"{path}, line {number}: {line.strip()!r:.60} is no header, and none follows. {kind.advice}"
        )
    separator = separator if len(_split(line, separator)) > 1 else ""
    return number, separator, [SheetRow(n, _split(line, separator)) for n, line in top if n < number]


def _check_titles(sheet: Sheet, is_head: Callable[[str], bool]) -> None:
    """Refuses a row above the header that looks like data, since those rows are left out."""
    heads = sheet.header.cells
    for row in sheet.titles:
        pairs = zip(heads, row.cells, strict=False)
        numbers = [re.fullmatch(r"[-+]?\d*[.,]?\d+ ?%?", cell) for head, cell in pairs if is_head(head)]
        is_setting = is_head(row.cells[0]) and any(row.cells[1:])
        if is_setting or (len(row.cells) == len(heads) and any(numbers)):
            raise sheet.refuse(
                row.line,
                f"this looks like data, but stands above the header on line {sheet.header.line}. "
                "Move it below, or remove it.",
            )


def _check_widths(sheet: Sheet) -> None:
    """Refuses a row whose cells do not line up with the header's."""
    heads = sheet.header.cells
    least = max(i for i, head in enumerate(heads) if head) + 1
    all_alike = len({len(row.cells) for row in sheet.rows}) == 1
    for row in sheet.rows:
        for cell in row.cells:
            later = cell.split("\n")[1:] if not cell.startswith("[") else ()
            if any(line.count(sheet.separator) >= least - 1 for line in later):
                raise sheet.refuse(row.line, "a quote opens here and takes in the next row. Close it.")
        spare = row.cells[len(heads) :]
        if len(row.cells) < least or any(spare) or (spare and not all_alike):
            advice = (
                "Put quotes round a list or a number that holds the separator."
                if spare
                else "Give a separator for each column, even where the cell is empty."
            )
            raise sheet.refuse(
                row.line, f"this row has {len(row.cells)} cells, and the header {len(heads)}. {advice}"
            )


def read_sheet(file: NamedFile, kind: SheetKind) -> Sheet:
    path, text = file.path, read_text(file.path, MAX_BYTES, file.encoding)
    if next(itertools.islice(_FILLED.finditer(text), MAX_RUNS + _TITLE_LINES, None), None):
        raise InputError(f"{path} has more rows than the limit of {MAX_RUNS:,} runs. Split it.")
    first, separator, titles = _find_header(text, path, kind)
    lines = itertools.islice(_lines(text, path), first - 1, None)
    reader = csv.reader(lines, delimiter=separator or ";", skipinitialspace=True)
    found: list[SheetRow] = []
    line = first
    try:
        for raw in reader:
            cells = [trimmed(cell) for cell in raw]
            is_comment = cells and cells[0].startswith("# ") and len(cells) == 1
            repeats_header = found and cells == found[0].cells
            if any(cells) and not is_comment and not repeats_header:
                found.append(SheetRow(line, cells))
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check its quotes.") from None
    sheet = Sheet(path, separator, found[0], found[1:], titles)
    _check_titles(sheet, kind.is_head)
    if not sheet.rows:
        raise sheet.refuse(first, f"no {kind.row} follows the header. Add a row for each.")
    _check_widths(sheet)
    width = len(sheet.header.cells)
    rows = [SheetRow(row.line, [*row.cells, *[""] * width][:width]) for row in sheet.rows]
    return Sheet(path, separator, sheet.header, rows, titles)
