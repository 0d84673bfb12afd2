"""Users' formulas. A formula is data: it is parsed against a list of what is allowed, never run."""

from __future__ import annotations

import ast
import difflib
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr
from workers.errors import Refused

MAX_LENGTH = 4000
MAX_DEPTH = 100


@dataclass(frozen=True)
class Function:
    apply: Callable[..., Expr]
    arguments: int = 1
    or_more: bool = False


def _where(condition: Expr, a: Expr, b: Expr) -> Expr:
    if condition.op == "switch" and condition.args[1:] == (ex.ONE, ex.ZERO):
        return ex.switch(condition.args[0], a, b)
    return ex.switch(abs(condition), a, b)


FUNCTIONS = {
    "exp": Function(ex.exp),
    "log": Function(ex.log),
    "sqrt": Function(ex.sqrt),
    "abs": Function(operator.abs),
    "sin": Function(ex.sin),
    "cos": Function(ex.cos),
    "tanh": Function(ex.tanh),
    "normal_cdf": Function(ex.normal_cdf),
    "max": Function(ex.maximum, 2, or_more=True),
    "min": Function(ex.minimum, 2, or_more=True),
    "where": Function(_where, 3),
    "indicator": Function(lambda x: x if x.args[1:] == (ex.ONE, ex.ZERO) else ex.indicator(x)),
}
BINARY: dict[type, Callable[[Expr, Expr], Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: ex.power,
    ast.Gt: lambda a, b: ex.indicator(a - b),
    ast.Lt: lambda a, b: ex.indicator(b - a),
    ast.GtE: lambda a, b: 1 - ex.indicator(b - a),
    ast.LtE: lambda a, b: 1 - ex.indicator(a - b),
}


def parse(
    text: str, key: str, names: Mapping[str, Expr], functions: Mapping[str, Function] = FUNCTIONS
) -> Expr:
    """The expression for the formula under `key` in the campaign file."""
    return Parser(text, key, names, functions).parse()


class Parser:
    """Reads one formula. A richer language extends `convert`."""

    def __init__(
        self, text: str, key: str, names: Mapping[str, Expr], functions: Mapping[str, Function]
    ) -> None:
        if len(text) > MAX_LENGTH:
            raise Refused(f"{key} has {len(text)} characters; the limit is {MAX_LENGTH}. Shorten it.")
        line = "".join(" " if c.isspace() else c for c in text)
        self.text, self.indent = line.strip(), len(line) - len(line.lstrip())
        self.key, self.names, self.functions = key, names, functions

    def refuse(self, at: ast.expr | int, problem: str) -> NoReturn:
        if isinstance(at, ast.expr):
            at = len(self.text.encode()[: at.col_offset].decode())
        near = self.text[at : at + 24]
        place = f"character {self.indent + at + 1}" + (f" ({near!r})" if near else "")
        raise Refused(f"{self.key}, {place}: {problem}")

    def parse(self) -> Expr:
        if "#" in self.text:
            self.refuse(self.text.index("#"), "a formula cannot hold a comment. Remove it.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(self.text, mode="eval")
        except SyntaxError as error:
            at = (error.offset or len(self.text) + 1) - 1
            self.refuse(at, f"{error.msg}. Write arithmetic such as 2 * X + exp(t).")
        except (RecursionError, MemoryError, ValueError):
            self.refuse(0, f"this is not text, or is nested over {MAX_DEPTH} deep. Simplify it.")
        return self.convert(tree.body, 0)

    def convert(self, at: ast.expr, depth: int) -> Expr:
        if depth > MAX_DEPTH:
            self.refuse(at, f"operations are nested over {MAX_DEPTH} deep. Simplify the formula.")

        def inner(child: ast.expr) -> Expr:
            return self.convert(child, depth + 1)

        match at:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if abs(value) > 1e308:
                    self.refuse(at, "this number is too large. Rescale the problem.")
                return ex.constant(value)
            case ast.Name(id=name):
                known = {"pi": ex.constant(math.pi), **self.names}
                return known[name] if name in known else self.unknown(at, name, "name", known)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return -inner(at.operand) if isinstance(sign, ast.USub) else inner(at.operand)
            case ast.BinOp(op=ast.BitXor()):
                self.refuse(at, "^ is not allowed. Write a power with **.")
            case ast.BinOp(op=op) if type(op) in BINARY:
                return BINARY[type(op)](inner(at.left), inner(at.right))
            case ast.Compare(ops=ops) if all(type(op) in BINARY for op in ops):
                sides = pairwise(map(inner, [at.left, *at.comparators]))
                tests = [BINARY[type(op)](*pair) for op, pair in zip(ops, sides, strict=True)]
                return math.prod(tests, start=ex.ONE)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                function = self.functions.get(name)
                if function is None:
                    self.unknown(at, name, "function", self.functions)
                wanted, given = function.arguments, len(at.args)
                if given < wanted or (given > wanted and not function.or_more):
                    more = " or more" if function.or_more else ""
                    self.refuse(at, f"{name} takes {wanted}{more} argument(s), not {given}.")
                return function.apply(*map(inner, at.args))
        self.refuse(
            at,
            "this is not allowed. A formula holds numbers, names, + - * / **, < <= > >= and the "
            f"functions {', '.join(self.functions)}.",
        )

    def unknown(self, at: ast.expr, name: str, what: str, known: Mapping[str, object]) -> NoReturn:
        close = difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean {close[0]}?" if close else f"Use one of {', '.join(known)}."
        self.refuse(at, f"{name} is not a known {what}. {hint}")
