"""The value of an expression in plain Python, for decisions made before any kernel exists."""

from __future__ import annotations

import math
import operator
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from workers.compiler.symbolic.expression import Expr, walk


class Entries:
    """The value of a table. Two are equal if their entries are."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __hash__(self) -> int:
        return hash(self.array.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Entries) and np.array_equal(self.array, other.array)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "entry": lambda table, i, first: float(table.array.take(int(first + i), mode="wrap")),
    "floor": math.floor,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "less": operator.lt,
    "equal": operator.eq,
    "abs": abs,
    "max": max,
    "min": min,
    "sqrt": math.sqrt,
    "exp": math.exp,
    "log": math.log,
    "sin": math.sin,
    "cos": math.cos,
    "tanh": math.tanh,
    "power": math.pow,
    "normal_cdf": lambda x: math.erfc(-x / math.sqrt(2)) / 2,
    "select": lambda condition, a, b: a if condition else b,
    "switch": lambda x, a, b: a if x > 0 else b,
}
_ON_ARRAYS: dict[str, Callable[..., Any]] = _OPERATIONS | {
    "entry": lambda table, i, first: table.array[np.asarray(first + i).astype(int)],
    "floor": np.floor,
    "div": np.divide,
    "max": np.maximum,
    "min": np.minimum,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "power": np.power,
    "normal_cdf": np.vectorize(_OPERATIONS["normal_cdf"], otypes=[float]),
    "select": np.where,
    "switch": lambda x, a, b: np.where(x > 0, a, b),
}
LIBRARY_FUNCTIONS = ("exp", "log", "sin", "cos", "tanh", "power", "normal_cdf")
"""The operations whose last bit, as evaluated here, may differ between machines."""
_TRIALS = 48
"""Points at which `identical` compares: four for each of its twelve mixes of sign and scale."""


def evaluate(roots: Sequence[Expr], leaves: Mapping[Expr, Any]) -> list[float]:
    """Return the values of `roots`, given those of `leaves`. Anything undefined is NaN."""
    values = dict(leaves)
    for x in walk(roots, leaves.__contains__):
        try:
            args = [values[arg] for arg in x.args]
            values[x] = x.data if x.op == "constant" else _OPERATIONS[x.op](*args)
        except (ArithmeticError, ValueError):
            values[x] = math.nan
    return [values[root] for root in roots]


def evaluate_arrays(
    roots: Sequence[Expr],
    leaves: Mapping[Expr, Any],
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> np.ndarray:
    """The same where some leaves are arrays. Each root gets a row of their common shape.

    `functions` stand in for NumPy's own, by the name of their operation.
    """
    values, operations = dict(leaves), {**_ON_ARRAYS, **(functions or {})}
    with np.errstate(all="ignore"):
        for x in walk(roots, leaves.__contains__):
            args = [values[arg] for arg in x.args]
            values[x] = x.data if x.op == "constant" else operations[x.op](*args)
    shape = np.broadcast_shapes(*{np.shape(x) for x in leaves.values() if isinstance(x, np.ndarray)})
    rows = np.empty((len(roots), *shape))
    for i, root in enumerate(roots):
        rows[i] = values[root]
    return rows


def identical(pairs: Sequence[tuple[Expr, Expr]]) -> bool:
    """Whether each pair is one function, judged at fixed scattered points of every scale and sign.

    Unlike simplification this cannot be defeated by how a formula is written.
    """
    sides = [side for a, b in pairs if a is not b for side in (a, b)]
    leaves = [x for x in walk(sides) if x.op in ("symbol", "parameter")]
    draw = random.Random(0).random
    tables = {x: Entries(np.array([draw() for _ in range(7)])) for x in walk(sides) if x.op == "table"}
    defined = [False] * (len(sides) // 2)
    for trial in range(_TRIALS if sides else 0):
        low = -1 if trial % 3 == 2 else 0
        scale = (1, 1, 10, 300)[trial % 4]
        values = evaluate(sides, {x: scale * (low + (1 - low) * draw()) for x in leaves} | tables)
        for i, (a, b) in enumerate(zip(values[::2], values[1::2], strict=True)):
            if math.isfinite(a) and math.isfinite(b):
                if not math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-13):
                    return False
                defined[i] = True
    return all(defined)
