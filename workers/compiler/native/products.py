"""The loops for a stored matrix times a vector. They round as the same sums written out would."""

from __future__ import annotations

from workers.compiler.native.assembly import Value
from workers.compiler.native.routine import Array, Routine
from workers.compiler.symbolic.expression import Expr, select
from workers.compiler.symbolic.stored_matrices import ROWS_AT_ONCE, Stored


def write_product(r: Routine, x: Expr) -> Expr:
    """Work out all its components, and return a symbol for where they lie."""
    matrix: Stored = x.data
    size, width, table = matrix.size, r.width, r.array(matrix.table)
    vector, result = r.scratch(size * width), r.scratch((size + ROWS_AT_ONCE) * width)
    for j, entry in enumerate(x.args):
        vector.lanes(j * width).set(entry)
    with r.loop(size, ROWS_AT_ONCE) as first:
        sums, end = [r.variable(0.0) for _ in range(ROWS_AT_ONCE)], first + ROWS_AT_ONCE
        stop = select(end < size, end, size) if matrix.shape == "lower" else size
        with r.loop(stop, start=first if matrix.shape == "upper" else 0) as column:
            entry = vector.lanes(column * width).get()
            for i, total in enumerate(sums):
                total.add(table[(first + i) * size + column] * entry)
        for i, total in enumerate(sums):
            result.lanes((first + i) * width).set(total.get())
    return r.hold(Value(result.start, "float", False))


def read_component(r: Routine, x: Expr) -> Expr:
    return Array(r, r.code.value(x.args[0]).text, "float").lanes(x.data * r.width).get()
