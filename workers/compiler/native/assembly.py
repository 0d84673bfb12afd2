"""Writes expressions as LLVM instructions on explicit vectors, a sample in each lane.

A sum with a product in it becomes one fused multiply-add. That depends on the expression alone, and
LLVM is given no licence to reorder, so every CPU and every vector width gives the same bits.
"""

from __future__ import annotations

import struct
from collections import ChainMap
from collections.abc import Callable
from typing import NamedTuple

from workers.compiler.native.elementary import EXPANSIONS
from workers.compiler.symbolic.expression import Expr, Kind, symbol, walk

ATTRIBUTES = 'nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512"'
"""Those of every function. Without the widths LLVM splits 512-bit vectors on Intel processors."""
_TYPES = {"float": "double", "int": "i64", "bool": "i1"}
_CASTS = {"to_float": "sitofp", "to_int": "fptosi", "bits": "bitcast", "from_bits": "bitcast"}
_INTRINSICS = {
    "sqrt": "sqrt",
    "abs": "fabs",
    "floor": "floor",
    "reverse_bits": "bitreverse",
    "count_ones": "ctpop",
}
_COMPARISONS = {"less": ("fcmp olt", "icmp slt"), "equal": ("fcmp oeq", "icmp eq")}


class Value(NamedTuple):
    """A constant or a computed value, as LLVM's text refers to it."""

    text: str
    kind: Kind
    wide: bool
    """Whether it is a vector. A scalar is the same for all lanes."""


class Assembly:
    """The instructions of one function, and the expressions that they have computed so far."""

    def __init__(self, width: int, fuse: bool) -> None:
        self.width, self.fuse = width, fuse
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.known: ChainMap[Expr, Value] = ChainMap()
        self.leaves: dict[str, Callable[[Expr], Expr]] = {}
        """How to compute the operations whose meaning depends on the kind of function."""
        self.called: tuple[str, ...] = ()
        """The operations that are written once, as functions, rather than wherever they are used."""
        self._functions: set[str] = set()
        self._names = 0

    def name(self) -> str:
        """Return an unused name for a value or a label."""
        self._names += 1
        return f"%v{self._names}"

    def type(self, kind: Kind, wide: bool) -> str:
        return f"<{self.width} x {_TYPES[kind]}>" if wide else _TYPES[kind]

    def emit(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def operand(self, value: Value, wide: bool) -> str:
        """The value with its type in front, spread over the lanes if need be."""
        scalar, vector = self.type(value.kind, False), self.type(value.kind, True)
        if not wide or value.wide:
            return f"{self.type(value.kind, value.wide)} {value.text}"
        if not value.text.startswith("%"):
            return f"{vector} splat ({scalar} {value.text})"
        one = self.emit(f"insertelement {vector} poison, {scalar} {value.text}, i32 0")
        mask = f"<{self.width} x i32> zeroinitializer"
        return f"{vector} " + self.emit(f"shufflevector {vector} {one}, {vector} poison, {mask}")

    def intrinsic(self, name: str, kind: Kind, *args: Value) -> Value:
        wide = any(arg.wide for arg in args)
        result = self.type(kind, wide)
        suffix = (f"v{self.width}" if wide else "") + ("f64" if kind == "float" else "i64")
        function = f"{result} @llvm.{name}.{suffix}"
        self.declarations[f"declare {function}({', '.join([result] * len(args))})"] = None
        operands = ", ".join(self.operand(arg, wide) for arg in args)
        return Value(self.emit(f"call {function}({operands})"), kind, wide)

    def value(self, root: Expr) -> Value:
        """Emit whatever `root` needs that is not yet computed, and return its value."""
        for x in walk([root], self.known.__contains__):
            if x not in self.known:
                self.known[x] = self._compute(x)
        return self.known[root]

    def _compute(self, x: Expr) -> Value:
        if x.op == "constant":
            text = "0x" + struct.pack(">d", x.data).hex() if x.kind == "float" else str(x.data)
            return Value(text, x.kind, False)
        if x.op in self.leaves:
            return self.value(self.leaves[x.op](x))
        if x.op in self.called and x.args[0].op != "constant":
            return self._call(x.op, self.known[x.args[0]])
        if x.op in EXPANSIONS:
            return self.value(EXPANSIONS[x.op](*x.args))
        if self.fuse and x.kind == "float" and x.op in ("add", "sub"):
            left, right = x.args
            if right.op == "mul":
                a, b = right.args
                return self._fma(a if x.op == "add" else -a, b, left)
            if left.op == "mul":
                return self._fma(*left.args, right if x.op == "add" else -right)
        args = [self.known[arg] for arg in x.args]
        if x.op in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[x.op], x.kind, *args)
        wide = any(arg.wide for arg in args)
        return Value(self.emit(self._instruction(x, args, wide)), x.kind, wide)

    def _call(self, op: str, argument: Value) -> Value:
        function = (
            f"{self.type('float', argument.wide)} @{op}.{'vector' if argument.wide else 'scalar'}"
        )
        if function not in self._functions:
            self._functions.add(function)
            body, x = Assembly(self.width, self.fuse), symbol("argument")
            body.known[x] = argument._replace(text="%x")
            result = body.operand(body.value(EXPANSIONS[op](x)), argument.wide)
            parameter = body.operand(body.known[x], False)
            head = f"define internal {function}({parameter}) noinline {ATTRIBUTES}"
            definition = "\n".join([head + " {", *body.lines, f"ret {result}", "}"])
            self.declarations |= {definition: None, **body.declarations}
        return argument._replace(text=self.emit(f"call {function}({self.operand(argument, False)})"))

    def _fma(self, *args: Expr) -> Value:
        return self.intrinsic("fma", "float", *map(self.value, args))

    def _instruction(self, x: Expr, args: list[Value], wide: bool) -> str:
        operands = [self.operand(arg, wide) for arg in args]
        is_float = args[0].kind == "float"
        if x.op == "select":
            return "select " + ", ".join(operands)
        if x.op in _CASTS:
            return f"{_CASTS[x.op]} {operands[0]} to {self.type(x.kind, wide)}"
        if x.op == "neg":
            return f"fneg {operands[0]}" if is_float else self._instruction_negating(args[0])
        for_floats, for_integers = _COMPARISONS.get(x.op, (f"f{x.op}", x.op))
        name = for_floats if is_float else for_integers
        second = operands[1].removeprefix(self.type(args[1].kind, wide))
        return f"{name} {operands[0]},{second}"

    def _instruction_negating(self, integer: Value) -> str:
        return f"sub {self.type('int', integer.wide)} zeroinitializer, {integer.text}"
