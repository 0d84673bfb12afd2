"""Turns the program of a price into the program of its Greeks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr
from workers.compiler.symbolic.program import Program, side_by_side
from workers.compiler.symbolic.sensitivities import Discontinuous, adjoint, tangent
from workers.errors import Refused
from workers.finance.market_greeks import slope_name
from workers.finance.paths import Variant


def widen(x: Expr) -> Expr:
    """Average a jump or a kink over a normal of greeks.smoothing_width (Giles, lectures II, p. 34)."""
    width = ex.parameter("greeks.smoothing_width")
    if not any(y.op == "symbol" for y in ex.walk(x.args[:2])):
        return x
    if x.op == "switch":
        test, a, b = x.args
        return b + (a - b) * ex.normal_cdf(test / width)
    if x.op in ("max", "min"):
        a, b = x.args
        gap = a - b
        above = gap * ex.normal_cdf(gap / width) + width * ex.normal_pdf(gap / width)
        return b + above if x.op == "max" else a - above
    return x


def with_derivatives(
    program: Program, variant: Variant, outputs: int, moving_tables: Sequence[tuple[str, str]]
) -> Program:
    """The program with the variant's rows: so many outputs, if it has them, then their derivatives."""
    # A loop of no fixed length has no tape.
    by_adjoint = variant.adjoint and all(loop.going is ex.ONE for loop in program.loops)
    moves_tables = {key for _, key in moving_tables}
    keys = [
        k for k, order in variant.derivatives if by_adjoint and order == 1 and k not in moves_tables
    ]
    checked = set(keys) if _is_continuous_in(program, keys) else set()
    parts = [
        program if order == 1 and key in checked else _by_tangents(program, key, order, moving_tables)
        for key, order in variant.derivatives
    ]
    if keys or variant.tables:
        swept = adjoint(program, [*map(ex.parameter, keys)], [*map(ex.table, variant.tables)])
        for i, (key, order) in enumerate(variant.derivatives):
            if order == 1 and key in keys:
                parts[i] = Program(swept.loops, swept.outputs[keys.index(key) :: len(keys)])
        parts.append(replace(swept, outputs=()))
    whole = side_by_side(program, *([program] if variant.price else []), *parts)
    if any(x.op == "carrying" for x in whole.expressions()):
        whole = whole.rewritten(lambda roots: ex.rewrite(roots, _without_carrying)).pruned()
    # From each part's fine and coarse outputs to all the fine ones, then all the coarse ones.
    sides = len(program.outputs) // outputs
    rows = sorted(range(len(whole.outputs)), key=lambda i: i // outputs % sides)
    return replace(whole, outputs=tuple(whole.outputs[i] for i in rows))


def _by_tangents(
    program: Program, key: str, order: int, moving_tables: Sequence[tuple[str, str]]
) -> Program:
    tables = {ex.table(x): ex.table(slope_name(x, key)) for x, by in moving_tables if by == key}
    part = program
    try:
        for _ in range(order):
            part = tangent(part, ex.parameter(key), tables)
    except Discontinuous:
        what = "slope" if part is not program else "value"
        raise Refused(
            f"a sample's {what} jumps as {key} moves, so differentiating it would miss the jump."
        ) from None
    return part


def _is_continuous_in(program: Program, keys: Sequence[str]) -> bool:
    """Whether no sample jumps as any of them moves.

    One tangent tells, along a direction in them all.
    """
    if not keys:
        return True
    first, *others = map(ex.parameter, keys)
    try:
        tangent(program, first, {x: ex.parameter(f"slope of {x.data}") for x in others})
    except Discontinuous:
        return False
    return True


def _without_carrying(x: Expr) -> Expr:
    return x.args[0] if x.op == "carrying" else x
