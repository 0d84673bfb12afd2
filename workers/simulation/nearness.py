"""How near a path is to the conditions of some formulas: 1 on any of them, and falling towards 0."""

from __future__ import annotations

from collections.abc import Mapping

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import partial
from workers.compiler.symbolic.expression import ZERO, Expr, Vector, select

_WIDTH = 2
"""Nearness is a half at so many standard deviations from a condition. Only a variance depends on it."""
_LEAST_SPREAD = 0.01
"""As a share of the way to a condition. A bell with no width would hide the jump from every sample."""
_CHOICES = {"select": 1, "switch": 1, "max": 0, "min": 0, "abs": 0}
"""The operations that take one of their arguments, from this place on."""
_TURNING = ("sin", "cos", "tanh", "normal_cdf")
"""Those whose slope at one place says little of how far they move."""


def nearness(formulas: Vector, spreads: Mapping[Expr, Expr], origin: Mapping[Expr, Expr]) -> Expr:
    """It is continuous in the coordinates, and counts only conditions on branches that are taken.

    `spreads` has each coordinate's standard deviation. That of a condition is judged at `origin`.
    """
    nodes = ex.walk(formulas)
    sizes, near = _spreads(nodes, spreads), dict[Expr, Expr]()
    for x in nodes:
        parts = [near[arg] for arg in x.args]
        if x.op in ("select", "switch"):
            test = x.args[0]
            parts[1:] = [select(test if x.op == "select" else test > 0, *parts[1:])]
            if x.op == "switch" and sizes[test] is not ZERO:
                spread = sizes[test] + _LEAST_SPREAD * abs(test)
                parts.append(_bell(test, ex.substitute([spread], origin)[0]))
        near[x] = _largest(parts)
    return _largest([near[x] for x in formulas])


def _bell(test: Expr, spread: Expr) -> Expr:
    """1 where the test is 0, and everywhere if its spread is not known. Its tail is heavy, so that a
    path feels a condition for many steps before it arrives."""
    width = _WIDTH * _WIDTH * spread * spread
    value = width / (width + test * test)
    return select((width > 0) & (value < 1), value, 1)


def _largest(values: list[Expr]) -> Expr:
    found = ZERO
    for value in dict.fromkeys(x for x in values if x is not ZERO):
        found = value if found is ZERO else select(found < value, value, found)
    return found


def _spreads(nodes: list[Expr], given: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """How far each expression may move. A choice moves as far as any of its sides, taken or not."""
    found: dict[Expr, Expr] = {}
    for x in nodes:
        if x in given or x.kind != "float":
            found[x] = given.get(x, ZERO)
        elif x.op in _CHOICES:
            found[x] = _largest([found[arg] for arg in x.args[_CHOICES[x.op] :]])
        elif x.op in _TURNING and (step := found[x.args[0]]) is not ZERO:
            found[x] = _largest([abs(ex.rebuild(x, [x.args[0] + d]) - x) for d in (step, -step)])
        else:
            terms = (
                partial(x, i, found[arg]) for i, arg in enumerate(x.args) if found[arg] is not ZERO
            )
            found[x] = ex.total(abs(term) for term in terms if term is not ZERO)
            if x.op == "mul":  # whose slope is 0 where both factors are
                found[x] += found[x.args[0]] * found[x.args[1]]
    return found
