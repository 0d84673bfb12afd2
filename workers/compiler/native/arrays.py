"""Functions of arrays by a kernel, since the last bits of NumPy's differ between processors."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from workers.compiler.native import programs
from workers.compiler.native.pipeline import GROUP, Pipeline
from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.evaluation import LIBRARY_FUNCTIONS, evaluate_arrays
from workers.compiler.symbolic.program import Channel, Program

_ARGUMENTS = [Channel("argument", i, law="written") for i in range(2)]


@functools.cache
def _program(operation: str, count: int) -> Program:
    return Program((), (ex.node(operation, "float", *(x[0] for x in _ARGUMENTS[:count])),))


def _apply(operation: str, *arguments: Any) -> np.ndarray:
    same_shaped = np.broadcast_arrays(*arguments)
    first = same_shaped[0]
    padded = [np.append(x, np.zeros(-x.size % GROUP)) for x in same_shaped]
    named: dict[Any, Any] = {"block": len(padded[0]), "longest": 1}
    named.update(zip(_ARGUMENTS, padded, strict=False))
    stage = programs.bind(_program(operation, len(padded)), named, padded[0])
    Pipeline([stage], len(padded[0])).run(0)
    return padded[0][: first.size].reshape(first.shape)


_BY_KERNEL = {name: functools.partial(_apply, name) for name in LIBRARY_FUNCTIONS}


def exp(x: np.ndarray) -> np.ndarray:
    return _apply("exp", x)


def log(x: np.ndarray) -> np.ndarray:
    return _apply("log", x)


def normal_cdf(x: np.ndarray) -> np.ndarray:
    return _apply("normal_cdf", x)


def evaluate(root: ex.Expr, leaves: Mapping[ex.Expr, Any]) -> np.ndarray:
    """An expression's value where its leaves are arrays, with the same bits on every processor."""
    return np.asarray(evaluate_arrays([root], leaves, _BY_KERNEL)[0])
