"""Forward and reverse differentiation of expressions, each linear in the size of the graph."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from workers.compiler.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    Vector,
    cos,
    is_seldom,
    log,
    normal_pdf,
    power,
    rebuild,
    select,
    sin,
    switch,
    total,
    walk,
)

OnJump = Callable[[Expr], None]
"""Told of each `switch` or `procedure` node that a derivative cannot pass through."""


def _over(d: Expr, y: Expr, depth: int = 4) -> Expr | None:
    """Return d / y if y is a factor of d, as in a square-root diffusion's Milstein terms, or None."""
    if d is y or d is ZERO:
        return ONE if d is y else ZERO
    if depth and d.op == "mul":
        for factor, other in (d.args, d.args[::-1]):
            if (rest := _over(factor, y, depth - 1)) is not None:
                return other * rest
    if depth and d.op == "select":
        a, b = (_over(branch, y, depth - 1) for branch in d.args[1:])
        if a is not None and b is not None:
            return select(d.args[0], a, b)
    return None


def _chain(y: Expr, i: int, d: Expr, choose: Callable[[Expr, Expr, Expr], Expr]) -> Expr:
    """`d` times the derivative of `y` in its argument `i`.

    Branches choose rather than multiply by 0 or 1, so an infinity on the side not taken is harmless.
    """
    a, b = y.args[0], y.args[-1]
    match y.op, i:
        case ("add" | "carrying", _) | ("sub", 0):
            return d
        case ("sub", 1) | ("neg", _):
            return -d
        case "mul", _:
            return d * y.args[1 - i]
        case "div", _:
            return d * (1 / b) * (1 if i == 0 else -y)
        case "sqrt", _:
            cancelled = _over(d, y)
            return select(a > 0, d * (0.5 / y) if cancelled is None else cancelled / 2, 0)
        case "exp", _:
            return d * y
        case "log", _:
            return d / a
        case "sin", _:
            return d * cos(a)
        case "cos", _:
            return -d * sin(a)
        case "tanh", _:
            return d * (1 - y * y)
        case "normal_cdf", _:
            return d * normal_pdf(a)
        case "power", _:
            return select(abs(a) > 0, d * (b * power(a, b - 1) if i == 0 else y * log(a)), 0)
        case "entry", 0:  # a table's tangent is another table
            return rebuild(y, [d, *y.args[1:]])
        case "abs", _:
            return choose(a, d, -d)
        case (("max" | "min"), _):
            lead = a - b if y.op == "max" else b - a
            return choose(lead, d, ZERO) if i == 0 else choose(lead, ZERO, d)
        case (("select" | "switch"), 1 | 2):
            pick = select if y.op == "select" else choose
            return pick(a, d, ZERO) if i == 1 else pick(a, ZERO, d)
    return ZERO


def _plain_choice(x: Expr, if_positive: Expr, otherwise: Expr) -> Expr:
    return select(x > 0, if_positive, otherwise)


def partial(y: Expr, i: int, d: Expr) -> Expr:
    """`d` times the derivative of `y` in its argument `i`, wherever there is one."""
    return _chain(y, i, d, _plain_choice)


def _jumps_in(y: Expr, i: int) -> bool:
    return (y.op == "switch" and i == 0) or y.op == "procedure"


def _is_fixed(y: Expr) -> bool:
    return y.kind != "float" or y.op in ("frozen", "floor")


def push(roots: Sequence[Expr], tangents: Mapping[Expr, Expr], on_jump: OnJump | None = None) -> Vector:
    """The tangents of `roots`, given those of some leaves.

    With `on_jump`, the derivative of a kink is marked as a jump, for a second derivative to notice.
    """
    choose = switch if on_jump else _plain_choice
    known, of_products = dict(tangents), dict[Expr, Vector]()
    for y in walk(roots, lambda x: x in tangents or _is_fixed(x)):
        if y.op == "product":
            of_products[y] = y.data.times([known.get(x, ZERO) for x in y.args])
            continue
        if y.op == "component":
            known[y] = of_products[y.args[0]][y.data]
            continue
        moving = [(i, known[x]) for i, x in enumerate(y.args) if known.get(x, ZERO) is not ZERO]
        if on_jump and any(_jumps_in(y, i) for i, _ in moving):
            on_jump(y)
        known[y] = total(_chain(y, i, d, choose) for i, d in moving)
    return tuple(known.get(root, ZERO) for root in roots)


def derivative(f: Expr, x: Expr) -> Expr:
    """The derivative of `f` in the symbol `x`, wherever there is one."""
    return push([f], {x: ONE})[0]


def pull(roots: Sequence[Expr], adjoints: Sequence[Expr], leaves: Sequence[Expr]) -> Vector:
    """The adjoints of `leaves`, given those of `roots`."""
    order = walk(roots, _is_fixed)
    active = set(leaves)
    for y in order:
        if not active.isdisjoint(y.args):
            active.add(y)
    known: dict[Expr, Expr] = {}
    for root, adjoint in zip(roots, adjoints, strict=True):
        known[root] = known.get(root, ZERO) + adjoint
    guards = _guards(order, [*roots, *leaves])
    of_products: dict[Expr, list[Expr]] = {}

    def pass_on(d: Expr, y: Expr, x: Expr) -> Expr:
        return _only_under(guards[y][len(guards[x]) :], d)

    for y in reversed(order):
        if y in of_products:
            for x, d in zip(y.args, y.data.transposed.times(of_products[y]), strict=True):
                if x in active:
                    known[x] = known.get(x, ZERO) + pass_on(d, y, x)
        elif y.op == "component" and y.args[0] in active:
            (product,) = y.args
            own = of_products.setdefault(product, [ZERO] * len(product.args))
            own[y.data] = pass_on(known.get(y, ZERO), y, product)
        elif known.get(y, ZERO) is not ZERO:
            for i, x in enumerate(y.args):
                if x in active:
                    guard = _guard_of_argument(y, i, guards[y])
                    is_branch = len(guard) > len(guards[y])
                    d = known[y] if is_branch else partial(y, i, known[y])
                    known[x] = known.get(x, ZERO) + _only_under(guard[len(guards[x]) :], d)
    return tuple(known.get(leaf, ZERO) for leaf in leaves)


_Guard = tuple[tuple[Expr, bool], ...]
"""The conditions on which an expression is used at all, outermost first, and the side of each.

Within a seldom choice, an adjoint is worked out as if they held, and is set to 0 as it leaves them. So
it costs nothing where they fail, and a NaN on a branch that is not taken does no harm.
"""


def _guard_of_argument(y: Expr, i: int, guard: _Guard) -> _Guard:
    if y.op not in ("select", "switch") or i == 0 or not (guard or is_seldom(y)):
        return guard
    return (*guard, (y.args[0] if y.op == "select" else y.args[0] > 0, i == 1))


def _guards(order: Sequence[Expr], unguarded: Sequence[Expr]) -> dict[Expr, _Guard]:
    """For each expression, the guard that all its uses share."""
    guards: dict[Expr, _Guard] = dict.fromkeys(unguarded, ())
    for y in reversed(order):
        for i, x in enumerate(y.args):
            new = _guard_of_argument(y, i, guards[y])
            old = guards.get(x, new)
            differing = (k for k, (a, b) in enumerate(zip(old, new, strict=False)) if a != b)
            guards[x] = old[: next(differing, len(new))]
    return guards


def _only_under(guard: _Guard, d: Expr) -> Expr:
    for condition, holds in reversed(guard):
        d = select(condition, d, ZERO) if holds else select(condition, ZERO, d)
    return d
