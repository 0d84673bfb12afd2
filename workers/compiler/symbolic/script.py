"""Users' scripts: formulas with assignments, branches, payments and an end. Parsed, never run.

Both sides of a branch are worked out, and each variable becomes a choice between its two values.
"""

from __future__ import annotations

import ast
import re
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from typing import NoReturn

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ONE, ZERO, Expr
from workers.compiler.symbolic.formula import BINARY, MAX_DEPTH, Function, Parser
from workers.errors import Refused

MAX_LENGTH = 20_000
PRICE = "price"
_OUTPUT_NAME = re.compile(r"[^\W\d][\w -]{0,59}(?<! )")
_TYPESET = str.maketrans(
    {"\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\u2212": "-", "\u00a0": " "}
)
_COMPARISONS: dict[type, Callable[[Expr, Expr], Expr]] = BINARY | {
    ast.Eq: lambda a, b: 1 - ex.indicator(abs(a - b)),
    ast.NotEq: lambda a, b: ex.indicator(abs(a - b)),
}


class Unsupported(Exception):
    """A function cannot take this argument. The script's reader adds where that is."""


@dataclass(frozen=True)
class Outcome:
    """What a script has done up to some line."""

    variables: Mapping[str, Expr]
    payments: Mapping[str, Expr] = field(default_factory=dict)
    """By output, and not yet discounted."""
    going: Expr = ONE
    """0 if it has stopped, else 1."""


def choose(condition: Expr, if_true: Expr, if_false: Expr) -> Expr:
    """A choice on a number, which is true unless it is 0. A comparison's own test is kept."""
    if condition.op == "constant":
        return if_true if condition.data else if_false
    if condition.op == "sub" and condition.args[0] is ONE and _is_zero_or_one(condition.args[1]):
        return choose(condition.args[1], if_false, if_true)
    if _is_zero_or_one(condition):
        test, if_positive, _ = condition.args
        return ex.switch(test, *((if_true, if_false) if if_positive is ONE else (if_false, if_true)))
    return ex.switch(abs(condition), if_true, if_false)


def _is_zero_or_one(x: Expr) -> bool:
    return x.op == "switch" and set(x.args[1:]) == {ZERO, ONE}


def _all(conditions: Iterable[Expr]) -> Expr:
    return reduce(lambda rest, first: choose(first, rest, ZERO), reversed(list(conditions)), ONE)


def _any(conditions: Iterable[Expr]) -> Expr:
    return reduce(lambda rest, first: choose(first, ONE, rest), reversed(list(conditions)), ZERO)


class ScriptReader(Parser):
    """Reads one script. It may read the `fixed` names, and change the `state` or names of its own."""

    def __init__(
        self,
        text: str,
        key: str,
        fixed: Mapping[str, Expr],
        state: Mapping[str, Expr],
        functions: Mapping[str, Function],
    ) -> None:
        if len(text) > MAX_LENGTH:
            raise Refused(
                f"{key} has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Shorten it."
            )
        self._written = re.sub(r"\r\n?", "\n", text).translate(_TYPESET)
        self.text = textwrap.dedent(self._written)
        self.key, self.functions, self._fixed, self._state = key, functions, fixed, state
        self.names = fixed
        self._assigned: set[str] = set()

    def _refuse_at(self, line: int, column: int, problem: str) -> NoReturn:
        """`line` counts from 1, and `column` from 0 in the text without its margin."""
        lines = list(zip(self.text.split("\n"), self._written.split("\n"), strict=True))
        line = min(max(line, 1), len(lines))
        own, written = lines[line - 1]
        near = own[column : column + 24]
        place = f"line {line}, column {len(written) - len(own) + column + 1}"
        raise Refused(f"{self.key}, {place}" + (f" ({near!r})" if near else "") + f": {problem}")

    def refuse(self, at: ast.expr | ast.stmt | int, problem: str) -> NoReturn:
        if isinstance(at, int):
            self._refuse_at(1, at, problem)
        before = self.text.split("\n")[at.lineno - 1].encode()[: at.col_offset]
        self._refuse_at(at.lineno, len(before.decode(errors="ignore")), problem)

    def read(self) -> Outcome:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(self.text)
        except SyntaxError as error:
            advice = "Write one statement a line, and indent those under `if condition:`."
            column = max((error.offset or 1) - 1, 0)
            self._refuse_at(error.lineno or 1, column, f"{error.msg.rstrip('.')}. {advice}")
        except (RecursionError, MemoryError, ValueError):
            self.refuse(0, f"this is not text, or is nested over {MAX_DEPTH} deep. Simplify it.")
        if not tree.body:
            self.refuse(0, "the script is empty. Write one, such as pay(max(S - 100, 0)).")
        names = (x for x in ast.walk(tree) if isinstance(x, ast.Name))
        self._assigned = {x.id for x in names if isinstance(x.ctx, ast.Store)}
        return self._block(tree.body, Outcome(self._state), 0)

    def read_condition(self) -> Expr:
        """The text as one expression instead, which may span lines."""
        self._written = self.text = " ".join(self.text.split())
        return self.parse()

    def _block(self, statements: list[ast.stmt], so_far: Outcome, depth: int) -> Outcome:
        has_stopped = False
        for statement in statements:
            if depth > MAX_DEPTH:
                self.refuse(
                    statement, f"branches are nested over {MAX_DEPTH} deep. Simplify the script."
                )
            if has_stopped:
                self.refuse(statement, "this follows stop(), so it never happens. Move it above.")
            self.names = {**self._fixed, **so_far.variables}
            so_far = self._statement(statement, so_far, depth)
            has_stopped = isinstance(statement, ast.Expr) and ast.unparse(statement) == "stop()"
        return so_far

    def _statement(self, at: ast.stmt, so_far: Outcome, depth: int) -> Outcome:
        match at:
            case ast.Pass():
                return so_far
            case ast.Assign(targets=targets) if all(isinstance(x, ast.Name) for x in targets):
                return self._assign(targets, self.convert(at.value, depth), so_far)
            case ast.AugAssign(target=ast.Name() as target, op=op) if type(op) in BINARY:
                value = BINARY[type(op)](self.convert(target, depth), self.convert(at.value, depth))
                return self._assign([target], value, so_far)
            case ast.If():
                condition = self.convert(at.test, depth)
                sides = [self._block(body, so_far, depth + 1) for body in (at.body, at.orelse)]
                return _merged(condition, *sides)
            case ast.Expr(value=ast.Call(func=ast.Name(id="pay")) as call):
                return self._pay(call, so_far, depth)
            case ast.Expr(value=ast.Call(func=ast.Name(id="stop")) as call):
                if call.args or call.keywords:
                    self.refuse(call, "stop takes no argument. Write pay(x) on the line before.")
                return replace(so_far, going=ZERO)
            case ast.Expr():
                self.convert(at.value, depth)
                self.refuse(at, "this value is not used. Pay it with pay(...), or assign it to a name.")
        self.refuse(
            at,
            "this is not allowed. A script holds assignments to names, if, elif, else, pay(...) "
            "and stop().",
        )

    def _assign(self, targets: list[ast.expr], value: Expr, so_far: Outcome) -> Outcome:
        variables = dict(so_far.variables)
        for target in targets:
            assert isinstance(target, ast.Name)
            if target.id in self._fixed:
                remedy = "Use another name, and list it in payoff.state if it is to be remembered."
                self.refuse(target, f"{target.id} cannot be changed. {remedy}")
            variables[target.id] = value
        return replace(so_far, variables=variables)

    def _pay(self, call: ast.Call, so_far: Outcome, depth: int) -> Outcome:
        match call.args, call.keywords:
            case [amount], []:
                name = PRICE
            case [amount, ast.Constant(value=str() as name) as written], []:
                if not _OUTPUT_NAME.fullmatch(name):
                    self.refuse(
                        written, "name an output with up to 60 letters, digits and underscores."
                    )
            case _:
                self.refuse(call, 'write pay(x), or pay(x, "name") for another output than price.')
        paid = choose(so_far.going, self.convert(amount, depth), ZERO)
        return replace(
            so_far, payments={**so_far.payments, name: so_far.payments.get(name, ZERO) + paid}
        )

    def convert(self, at: ast.expr, depth: int) -> Expr:
        def inner(child: ast.expr) -> Expr:
            return self.convert(child, depth + 1)

        match at if depth <= MAX_DEPTH else None:
            case ast.Constant(value=bool() as truth):
                return ONE if truth else ZERO
            case ast.Name(id=name) if name in self._assigned and name not in self.names:
                remedy = "Assign it on every branch before, or give its first value in payoff.state."
                self.refuse(at, f"{name} may have no value yet. {remedy}")
            case ast.BoolOp(op=op, values=values):
                return (_all if isinstance(op, ast.And) else _any)(map(inner, values))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return choose(inner(operand), ZERO, ONE)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return choose(inner(test), inner(body), inner(otherwise))
            case ast.Compare(ops=ops, left=left, comparators=others) if _COMPARISONS.keys() >= set(
                map(type, ops)
            ):
                sides = pairwise(map(inner, [left, *others]))
                return _all(_COMPARISONS[type(op)](*pair) for op, pair in zip(ops, sides, strict=True))
            case ast.Call(func=ast.Name(id="pay" | "stop" as name)):
                self.refuse(at, f"{name} has no value. Write it on a line of its own.")
        try:
            return super().convert(at, depth)
        except Unsupported as problem:
            self.refuse(at, str(problem))


def _merged(condition: Expr, a: Outcome, b: Outcome) -> Outcome:
    """The outcome of a branch. Nothing reads the variables of a side that has stopped."""
    if ZERO in (a.going, b.going):
        variables = b.variables if a.going is ZERO else a.variables
    else:
        both = [name for name in a.variables if name in b.variables]
        variables = {name: choose(condition, a.variables[name], b.variables[name]) for name in both}
    payments = {
        name: choose(condition, a.payments.get(name, ZERO), b.payments.get(name, ZERO))
        for name in {**a.payments, **b.payments}
    }
    return Outcome(variables, payments, choose(condition, a.going, b.going))
