"""Reads a table's entries where each lane has an index of its own.

That is a gather, which is slow. But AVX-512 can pick from 16 numbers in one instruction, so there a
short row is loaded whole. Either way the numbers are the same.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from workers.compiler.native.assembly import Value
from workers.compiler.native.elementary import whole_number
from workers.compiler.native.machine_code import native_width
from workers.compiler.native.routine import Routine
from workers.compiler.symbolic.expression import Expr, select

_AT_ONCE, _LANES = 16, 8
_LONGEST_ROW = 64
_VECTOR, _INDICES = f"<{_LANES} x double>", f"<{_LANES} x i64>"
_PICK = f"{_VECTOR} @llvm.x86.avx512.vpermi2var.pd.512"


def _is_short(x: Expr) -> bool:
    return x.op == "entry" and 0 < (x.data or 0) <= _LONGEST_ROW


def short_tables(expressions: Iterable[Expr]) -> set[str]:
    return {x.args[0].data for x in expressions if _is_short(x)}


def padded(names: Iterable[str], arguments: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    """Those tables with room after them, since a whole row may reach beyond the end."""
    return {name: np.append(arguments[name], np.zeros(_LONGEST_ROW)) for name in names}


def read(r: Routine, x: Expr) -> Expr:
    (table, index, first), code = x.args, r.code
    array = r.array(table.data)
    is_one_row = code.value(index).wide and not code.value(first).wide
    if not (_is_short(x) and is_one_row and native_width() == _LANES):
        return array[whole_number(first + index)]
    place = whole_number(index)
    found = _picked(r, table.data, whole_number(first), place)
    for start in range(_AT_ONCE, x.data, _AT_ONCE):
        found = select(place < start, found, _picked(r, table.data, whole_number(first) + start, place))
    return found


def _picked(r: Routine, table: str, start: Expr, place: Expr) -> Expr:
    """Each lane's entry among the 16 from `start`, by the last four bits of its place."""
    code = r.code
    code.declarations[f"declare {_PICK}({_VECTOR}, {_INDICES}, {_VECTOR})"] = None
    low, high = (
        code.emit(f"load {_VECTOR}, ptr {r.array(table).lanes(start + i).place}, align 8")
        for i in (0, _LANES)
    )

    def shuffled(left: str, right: str, lanes: range) -> str:
        mask = ", ".join(f"i32 {i}" for i in lanes)
        return code.emit(f"shufflevector {left}, {right}, <{len(lanes)} x i32> <{mask}>")

    places, parts, size = code.operand(code.value(place), True), [], _LANES
    for lane in range(0, r.width, _LANES):
        own = shuffled(places, places, range(lane, lane + _LANES))
        parts.append(code.emit(f"call {_PICK}({_VECTOR} {low}, {_INDICES} {own}, {_VECTOR} {high})"))
    while len(parts) > 1:
        typed, size = [f"<{size} x double> {part}" for part in parts], 2 * size
        parts = [shuffled(*pair, range(size)) for pair in zip(typed[::2], typed[1::2], strict=True)]
    return r.hold(Value(parts[0], "float", True))
