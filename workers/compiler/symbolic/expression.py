"""Immutable expression graphs.

Equal expressions are one object, so common subexpressions are shared as they are built. Nothing is
ever reordered or reassociated: the code that writes an expression fixes its rounding, on any CPU.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, Literal
from weakref import WeakValueDictionary

Kind = Literal["float", "int", "bool"]


class Expr:
    """One operation on other expressions. `data` is a constant's value or a leaf's name."""

    __slots__ = ("__weakref__", "args", "data", "kind", "op")

    def __init__(self, op: str, kind: Kind, args: tuple[Expr, ...] = (), data: Any = None) -> None:
        self.op, self.kind, self.args, self.data = op, kind, args, data

    def __repr__(self) -> str:
        return f"<{self.op} {self.data}>" if self.data is not None else f"<{self.op}>"

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value until a kernel runs: use select")

    def __add__(self, other: Real) -> Expr:
        return _arithmetic("add", self, other)

    def __radd__(self, other: Real) -> Expr:
        return _arithmetic("add", other, self)

    def __sub__(self, other: Real) -> Expr:
        return _arithmetic("sub", self, other)

    def __rsub__(self, other: Real) -> Expr:
        return _arithmetic("sub", other, self)

    def __mul__(self, other: Real) -> Expr:
        return _arithmetic("mul", self, other)

    def __rmul__(self, other: Real) -> Expr:
        return _arithmetic("mul", other, self)

    def __truediv__(self, other: Real) -> Expr:
        return _arithmetic("div", self, other)

    def __rtruediv__(self, other: Real) -> Expr:
        return _arithmetic("div", other, self)

    def __pow__(self, other: Real) -> Expr:
        return power(self, other)

    def __neg__(self) -> Expr:
        if self.op == "constant":
            return constant(0 - self.data, self.kind)
        return self.args[0] if self.op == "neg" else node("neg", self.kind, self)

    def __abs__(self) -> Expr:
        return node("abs", "float", self)

    def __lt__(self, other: Real) -> Expr:
        return node("less", "bool", *_alike(self, other))

    def __gt__(self, other: Real) -> Expr:
        return node("less", "bool", *_alike(other, self))

    def __and__(self, other: Expr | int) -> Expr:
        return node("and", self.kind, *_alike(self, other))

    def __or__(self, other: Expr | int) -> Expr:
        return node("or", self.kind, *_alike(self, other))

    def __xor__(self, other: Expr | int) -> Expr:
        return node("xor", self.kind, *_alike(self, other))

    def __invert__(self) -> Expr:
        return self ^ -1

    def __lshift__(self, other: Expr | int) -> Expr:
        return node("shl", "int", *_alike(self, other))

    def __rshift__(self, other: Expr | int) -> Expr:
        """A logical shift: zeros come in from the left."""
        return node("lshr", "int", *_alike(self, other))

    def is_constant(self, value: float) -> bool:
        return self.op == "constant" and self.data == value


Real = Expr | float
Vector = tuple[Expr, ...]
Matrix = tuple[Vector, ...]

_interned: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()


def node(op: str, kind: Kind, *args: Expr, data: Any = None) -> Expr:
    """Return the one expression with this operation and these arguments, making it if it is new."""
    key = (op, kind, data, *map(id, args))
    found = _interned.get(key)
    return _interned.setdefault(key, Expr(op, kind, args, data)) if found is None else found


def constant(value: float, kind: Kind = "float") -> Expr:
    return node("constant", kind, data=float(value) + 0.0 if kind == "float" else int(value))


def symbol(name: str, kind: Kind = "float") -> Expr:
    """A new unknown, distinct from every other whatever its name."""
    return Expr("symbol", kind, data=name)


def parameter(name: str, kind: Kind = "float") -> Expr:
    """A number that is given by name when a kernel runs, so that a sweep compiles once."""
    return node("parameter", kind, data=name)


def lookup(table: str, index: Expr | int, kind: Kind = "float") -> Expr:
    """An entry of an array that is given by name when a kernel runs."""
    return node("lookup", kind, wrap(index, "int"), data=table)


def table(name: str) -> Expr:
    """An array of real numbers that is given by name. Unlike a lookup's, it can be differentiated."""
    return node("table", "float", data=name)


def entry(of: Expr, index: Real, first: Real = 0, below: int | None = None) -> Expr:
    """A table's entry at `first + index`. Both are real expressions whose values are whole numbers.

    `below` is a bound on the index, if a small one is known. It makes a kernel faster.
    """
    return node("entry", "float", of, wrap(index), wrap(first), data=below)


def wrap(value: Real, kind: Kind = "float") -> Expr:
    """Turn a Python number into a constant, and leave an expression as it is."""
    return value if isinstance(value, Expr) else constant(value, kind)


ZERO, ONE = constant(0), constant(1)
TIME = symbol("t")
MIDSTEP = symbol("middle of the step")
"""The time by which a condition on time is judged: a step's middle, or at a fixing its exact date."""
_EXACT: dict[str, Callable[[Any, Any], Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
}


def _alike(a: Real, b: Real) -> tuple[Expr, Expr]:
    """Wrap both operands as expressions of one kind."""
    kind = a.kind if isinstance(a, Expr) else b.kind if isinstance(b, Expr) else "float"
    a, b = wrap(a, kind), wrap(b, kind)
    if a.kind != b.kind:
        raise TypeError(f"cannot combine {a.kind} with {b.kind}")
    return a, b


def _arithmetic(op: str, left: Real, right: Real) -> Expr:
    """Build `left op right`, folding constants, zeros, ones and division by a power of two."""
    a, b = _alike(left, right)
    if a.op == b.op == "constant" and not (op == "div" and b.data == 0):
        return constant(_EXACT[op](a.data, b.data), a.kind)
    if op in ("add", "sub"):
        if b.is_constant(0):
            return a
        if a.is_constant(0):
            return b if op == "add" else -b
    elif b.is_constant(1) or (a.is_constant(0) and not b.is_constant(0)):
        return a
    elif op == "mul" and (a.is_constant(1) or b.is_constant(0)):
        return b
    elif op == "div" and b.op == "constant" and abs(math.frexp(b.data)[0]) == 0.5:
        return a * constant(1 / b.data)
    return node(op, a.kind, a, b)


def total(terms: Iterable[Real]) -> Expr:
    return reduce(Expr.__add__, terms, ZERO)


def dot(a: Sequence[Real], b: Sequence[Real]) -> Expr:
    return total(wrap(x) * y for x, y in zip(a, b, strict=True) if x is not ZERO and y is not ZERO)


def sqrt(x: Real) -> Expr:
    x = wrap(x)
    if x.op == "constant" and x.data >= 0:
        return constant(math.sqrt(x.data))
    return node("sqrt", "float", x)


def exp(x: Real) -> Expr:
    return ONE if wrap(x) is ZERO else node("exp", "float", wrap(x))


def log(x: Real) -> Expr:
    x = wrap(x)
    if x.op == "exp":
        return x.args[0]
    return ZERO if x is ONE else node("log", "float", x)


def floor(x: Expr) -> Expr:
    """The whole part of x, to serve as an index. Differentiation treats it as fixed."""
    return node("floor", "float", x)


def sin(x: Real) -> Expr:
    return node("sin", "float", wrap(x))


def cos(x: Real) -> Expr:
    return node("cos", "float", wrap(x))


def tanh(x: Real) -> Expr:
    return node("tanh", "float", wrap(x))


def normal_cdf(x: Real) -> Expr:
    return node("normal_cdf", "float", wrap(x))


def normal_pdf(x: Expr) -> Expr:
    return 0.3989422804014327 * exp(-0.5 * x * x)


def power(base: Real, exponent: Real) -> Expr:
    x, y = wrap(base), wrap(exponent)
    if y.is_constant(0.5):
        return sqrt(x)
    if y.op != "constant" or abs(y.data) > 64 or not y.data.is_integer():
        return node("power", "float", x, y)
    if y.data < 0:
        return 1 / power(x, -y.data)
    half = power(x, y.data // 2) if y.data > 1 else ONE
    return half * half * (x if y.data % 2 else ONE)


def maximum(*values: Real) -> Expr:
    """The largest value, or NaN if any is NaN."""
    return reduce(lambda a, b: node("max", "float", a, b), map(wrap, values))


def minimum(*values: Real) -> Expr:
    return reduce(lambda a, b: node("min", "float", a, b), map(wrap, values))


def equal(a: Real, b: Real) -> Expr:
    return node("equal", "bool", *_alike(a, b))


def select(condition: Expr, if_true: Real, if_false: Real) -> Expr:
    """A choice that makes no jump where it matters, such as a guard against 0 / 0."""
    a, b = _alike(if_true, if_false)
    return a if a is b else node("select", a.kind, condition, a, b)


def seldom(condition: Expr) -> Expr:
    """The same condition, marked so that a kernel works out what it selects only where it holds."""
    return node("seldom", "bool", condition)


def is_seldom(x: Expr) -> bool:
    return x.op == "select" and x.args[0].op == "seldom"


def switch(x: Real, if_positive: Real, otherwise: Real) -> Expr:
    """A choice that may jump as `x` crosses zero, which differentiation takes note of."""
    x, a, b = wrap(x), wrap(if_positive), wrap(otherwise)
    if x.op == "constant" and not math.isnan(x.data):
        return a if x.data > 0 else b
    return a if a is b else node("switch", "float", x, a, b)


def indicator(x: Real) -> Expr:
    """1 where `x` is positive, else 0."""
    return switch(x, 1, 0)


def frozen(x: Expr) -> Expr:
    """The value of `x`, which differentiation treats as fixed."""
    return x if x.op in ("constant", "frozen") else node("frozen", "float", x)


def carrying(value: Expr, change: Expr) -> Expr:
    """The first argument, but with the first derivatives of the second added to its own."""
    return value if change is ZERO else node("carrying", "float", value, change)


def procedure(write: Callable[..., Expr], *args: Expr) -> Expr:
    """The result of imperative code, `write(routine, *args)`. It has no pathwise derivative."""
    return node("procedure", "float", *args, data=write)


def to_float(x: Expr) -> Expr:
    return node("to_float", "float", x)


def to_int(x: Expr) -> Expr:
    return node("to_int", "int", x)


def walk(roots: Iterable[Expr], stop: Callable[[Expr], bool] = lambda _: False) -> list[Expr]:
    """Every node under `roots` once, each after its arguments, leaving out where `stop` holds."""
    seen: set[Expr] = set()
    order = []
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        x, expanded = stack.pop()
        if expanded:
            order.append(x)
        elif x not in seen and not stop(x):
            seen.add(x)
            stack.append((x, True))
            stack.extend((arg, False) for arg in reversed(x.args))
    return order


def depends(roots: Iterable[Expr], on: Iterable[Expr]) -> bool:
    return not set(on).isdisjoint(walk(roots))


_SIMPLIFYING: dict[str, Callable[..., Expr]] = {
    **_EXACT,
    "neg": operator.neg,
    "exp": exp,
    "log": log,
    "sqrt": sqrt,
    "select": select,
    "switch": switch,
    "frozen": frozen,
}


def rebuild(x: Expr, args: Sequence[Expr]) -> Expr:
    """The operation of `x` on other arguments."""
    if all(map(operator.is_, args, x.args)):
        return x
    make = _SIMPLIFYING.get(x.op)
    return make(*args) if make else node(x.op, x.kind, *args, data=x.data)


def rewrite(roots: Iterable[Expr], rule: Callable[[Expr], Expr]) -> Vector:
    """Apply `rule` to every node, from the leaves up."""
    roots = list(roots)
    new: dict[Expr, Expr] = {}
    for x in walk(roots):
        new[x] = rule(rebuild(x, [new[arg] for arg in x.args]))
    return tuple(new[root] for root in roots)


def substitute(roots: Iterable[Expr], values: Mapping[Expr, Expr]) -> Vector:
    """Replace all the keys of `values` at once."""
    roots = list(roots)
    new: dict[Expr, Expr] = {}
    for x in walk(roots, values.__contains__):
        new[x] = rebuild(x, [values[a] if a in values else new[a] for a in x.args])
    return tuple(values[root] if root in values else new[root] for root in roots)
