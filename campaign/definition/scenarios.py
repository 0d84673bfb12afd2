"""The dimension `scenario`, from a CSV file or a list of tables."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from campaign.definition import keys
from campaign.definition.cells import Notation, kind_of
from campaign.definition.sheet import Sheet, SheetKind, read_sheet
from campaign.definition.sweep import SCENARIO, Axis, text_of
from campaign.definition.text import NamedFile, check_decoded
from campaign.errors import InputError
from workers.schema.text import canonical_word, trimmed

NAME = "name"
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_TOTAL = re.compile(r"(grand_|sub_?)?totals?:?|sum(me)?:?|gesamt:?")

_Scenario = tuple[str, str, dict[str, Any]]
"""Where it is written, its name if it has one, and its values by dotted key."""


def _merit_as_header(cells: Sequence[str]) -> tuple[int, ...]:
    heads = [cell for cell in cells if keys.is_key(cell) or canonical_word(cell) == NAME]
    has_only_keys = len(heads) == sum(map(bool, cells))
    return (len(heads), has_only_keys, len(cells)) if heads else (0,)


_SHEET = SheetKind(
    _merit_as_header,
    keys.is_key,
    "scenario",
    "Head each column with a dotted key, such as payoff.strike.",
)


def read_scenarios(
    given: Any, tables: Mapping[str, Any], folder: Path, where: str
) -> tuple[Axis, dict[str, str]]:
    """The axis, and by name the place where each scenario is written."""
    if isinstance(given, Mapping) or (isinstance(given, str) and given.strip()):
        file = NamedFile.of(given, folder, f"{where}: scenarios")
        scenarios = _from_sheet(read_sheet(file, _SHEET), tables)
    elif isinstance(given, list) and given and all(isinstance(row, dict) for row in given):
        scenarios = [
            _from_table(row, tables, f"{where}, scenario {i}") for i, row in enumerate(given, 1)
        ]
    else:
        raise InputError(f"{where}: scenarios must be a CSV file's path, or a list of tables.")
    places: dict[str, str] = {}
    for number, (place, written, _) in enumerate(scenarios, 1):
        name = unicodedata.normalize("NFC", re.sub(r"\s", " ", trimmed(written))) or str(number)
        if re.search(r"[\x00-\x1f\x7f-\x9f]", name):
            raise InputError(f"{place}: the name {name!r:.60} holds a control character. Remove it.")
        if name in places:
            raise InputError(f"{place}: the name {name:.60} is taken, at {places[name]}. Rename one.")
        places[name] = place
    return Axis(SCENARIO, list(places), [row for _, _, row in scenarios]), places


def _from_table(table: Mapping[str, Any], tables: Mapping[str, Any], place: str) -> _Scenario:
    row: dict[str, Any] = {}
    for written, value in keys.pairs(table):
        key = keys.resolved(written, tables)
        if key != NAME and not keys.is_key(key):
            raise InputError(f"{place}: {keys.unknown(written, tables)}")
        if key in row:
            raise InputError(f"{place}: {key} is given twice. Remove one.")
        if value is not None:
            row[key] = keys.typed(key, value, tables)
    return place, text_of(row.pop(NAME, "")), row


def _columns(sheet: Sheet, tables: Mapping[str, Any]) -> dict[str, int]:
    """Each key's column. Remarks and row numbers are left out, and any other head is refused."""
    columns: dict[str, int] = {}
    line = sheet.header.line
    count = len(sheet.rows)
    for i, head in enumerate(sheet.header.cells):
        if head.startswith("#") or canonical_word(head) in _REMARKS:
            continue
        if not head:
            cells = [row.cells[i] for row in sheet.rows]
            is_index = i == 0 and any(cells == [str(n + k) for n in range(count)] for k in (0, 1))
            if any(cells) and not is_index:  # pandas and R write their row numbers so
                row = next(row for row in sheet.rows if row.cells[i])
                raise sheet.refuse(
                    row.line,
                    f"column {i + 1} holds {row.cells[i]!r:.40}, but has no head. Give it one.",
                )
            continue
        check_decoded(head, sheet.path, line)
        key = keys.resolved(head, tables)
        if key != NAME and not keys.is_key(key):
            raise sheet.refuse(
                line, f"{keys.unknown(head, tables)} To leave a column out, start its head with #."
            )
        if key in columns:
            raise sheet.refuse(line, f"{key} heads columns {columns[key] + 1} and {i + 1}. Remove one.")
        columns[key] = i
    return columns


def _from_sheet(sheet: Sheet, tables: Mapping[str, Any]) -> list[_Scenario]:
    columns = _columns(sheet, tables)
    name_column = columns.pop(NAME, None)
    examples = {key: keys.value_of(tables, key) for key in columns}
    numeric = [
        i
        for key, i in columns.items()
        if not (key.startswith("sampler.") and isinstance(examples[key], str))
    ]
    notation = Notation({row.cells[i] for row in sheet.rows for i in numeric}, sheet.separator)
    scenarios: list[_Scenario] = []
    for row in sheet.rows:
        name = "" if name_column is None else row.cells[name_column]
        values = {}
        check_decoded(name, sheet.path, row.line)
        for key, i in columns.items():
            if text := row.cells[i]:
                check_decoded(text, sheet.path, row.line)
                try:
                    values[key] = notation.value(text, key, examples[key])
                except ValueError as error:
                    raise sheet.refuse(row.line, f"{key} {error}") from None
        scenarios.append((f"{sheet.path}, line {row.line}", name, values))
    last = sheet.rows[-1]
    if len(scenarios) > 1 and any(
        _TOTAL.fullmatch(canonical_word(c)) for c in (scenarios[-1][1], last.cells[0])
    ):
        raise sheet.refuse(last.line, "this looks like a row of totals. Remove it, or rename it.")
    for key in columns:
        if key.startswith(keys.PASSED_ON) and examples[key] is None:
            _check_one_kind(key, scenarios)
    return scenarios


def _check_one_kind(key: str, scenarios: Sequence[_Scenario]) -> None:
    """Refuses a column of mixed kinds, or `n/a` among numbers would reach the sampler as text."""
    kinds = [(place, row[key]) for place, _, row in scenarios if key in row]
    for place, value in kinds:
        if kind_of(value) != kind_of(kinds[0][1]):
            raise InputError(
                f"{place}: {key} is {value!r:.40}, but {kind_of(kinds[0][1])} in the first row that "
                "has it. Correct it, or give it a value in the campaign file to show its type."
            )
