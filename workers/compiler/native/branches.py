"""Writes expressions so that the work behind a seldom choice is skipped where its condition fails."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

from workers.compiler.native.routine import Routine
from workers.compiler.symbolic.expression import Expr, is_seldom, select, walk


def compute(r: Routine, roots: Sequence[Expr]) -> None:
    """Emit the roots. Seldom choices on one condition share a branch, unless one waits for another."""
    order = walk(roots, r.code.known.__contains__)
    always, depth = _always_needed(order, roots), dict[Expr, int]()
    for x in order:  # the depth counts the branches that must come before
        depth[x] = max((depth.get(arg, 0) for arg in x.args), default=0)
        if x in always and is_seldom(x):
            depth[x] += 1
    in_turn = sorted((x for x in order if x in always), key=depth.__getitem__)
    for _, equally_deep in groupby(in_turn, depth.__getitem__):
        nodes, choices = list(equally_deep), dict[Expr, list[Expr]]()
        for x in filter(is_seldom, nodes):
            choices.setdefault(x.args[0], []).append(x)
        for condition, own in choices.items():
            _branch(r, condition, own)
        for x in nodes:
            r.code.value(x)


def _always_needed(order: Sequence[Expr], roots: Sequence[Expr]) -> set[Expr]:
    needed = set(roots)
    for x in reversed(order):
        if x in needed:
            needed.update(x.args[::2] if is_seldom(x) else x.args)
    return needed


def _branch(r: Routine, condition: Expr, choices: Sequence[Expr]) -> None:
    cells = [r.variable(x.args[2]) for x in choices]
    with r.when(condition):
        compute(r, [x.args[1] for x in choices])
        for cell, x in zip(cells, choices, strict=True):
            cell.set(select(condition.args[0], *x.args[1:]))
    for cell, x in zip(cells, choices, strict=True):
        r.let(x, cell.get())
