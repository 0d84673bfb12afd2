"""Imperative code over expressions: arguments, arrays, variables, loops and branches.

Every routine is `void f(int64 *arguments, int64 first)`, where `first` is the index of the first
sample of a block. Arguments are asked for by name, and given by name when the routine is bound.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from workers.compiler.native.assembly import ATTRIBUTES, Assembly, Value
from workers.compiler.symbolic.expression import Expr, Kind, Real, symbol, wrap


class Routine:
    """A kernel that is being written. Each method appends instructions, and runs nothing."""

    def __init__(self, width: int = 8, fuse: bool = True) -> None:
        self.code = Assembly(width, fuse)
        self.code.leaves["procedure"] = lambda x: x.data(self, *x.args)
        self.slots: dict[Hashable, str] = {}
        """Each argument's LLVM type, in order."""
        self._entry: list[str] = []
        self._loaded: dict[Hashable, str] = {}
        self.first = self.hold(Value("%first", "int", False))
        lanes = ", ".join(f"i64 {i}" for i in range(width))
        self.lane = self.hold(Value(f"<{lanes}>", "int", True))

    @property
    def width(self) -> int:
        return self.code.width

    def hold(self, value: Value) -> Expr:
        """A symbol for a value that has been computed."""
        x = symbol("held", value.kind)
        self.code.known[x] = value
        return x

    def let(self, x: Expr, value: Expr) -> None:
        """Make `x` stand for `value` until the end of the current loop, branch or scope."""
        self.code.known[x] = self.code.value(value)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Forget, after the body of the `with`, what it has computed and what its symbols stood for."""
        self.code.known = self.code.known.new_child()
        yield
        self.code.known = self.code.known.parents

    def _argument(self, name: Hashable, llvm_type: str) -> str:
        if name not in self.slots:
            place, self._loaded[name] = self.code.name(), self.code.name()
            self._entry += [
                f"{place} = getelementptr i64, ptr %arguments, i64 {len(self.slots)}",
                f"{self._loaded[name]} = load {llvm_type}, ptr {place}",
            ]
            self.slots[name] = llvm_type
        return self._loaded[name]

    def number(self, name: Hashable, kind: Kind = "float") -> Expr:
        return self.hold(Value(self._argument(name, self.code.type(kind, False)), kind, False))

    def integer(self, name: Hashable) -> Expr:
        return self.number(name, "int")

    def array(self, name: Hashable, kind: Kind = "float") -> Array:
        return Array(self, self._argument(name, "ptr"), kind)

    def scratch(self, length: int) -> Array:
        """An array of real numbers on the stack."""
        place = self.code.name()
        self._entry.append(f"{place} = alloca [{length} x double], align 64")
        return Array(self, place, "float")

    def variable(self, initial: Real, wide: bool = True) -> Cell:
        initial = wrap(initial)
        cell = Cell(self, self.code.name(), initial.kind, wide)
        self._entry.append(f"{cell.place} = alloca {self.code.type(initial.kind, wide)}")
        cell.set(initial)
        return cell

    def sum(self, x: Expr) -> Expr:
        """Sum over the lanes, folding in halves."""
        return self.across(x, Expr.__add__)

    def across(self, x: Expr, combine: Callable[[Expr, Expr], Expr]) -> Expr:
        """Combine all the lanes into one scalar, folding in halves."""
        code, vector = self.code, self.code.type(x.kind, True)
        half = self.width // 2
        x = self.hold(code.value(x))
        while half:
            mask = ", ".join(f"i32 {i ^ half}" for i in range(self.width))
            operands = f"{code.operand(code.value(x), True)}, {vector} poison"
            other = code.emit(f"shufflevector {operands}, <{self.width} x i32> <{mask}>")
            x, half = combine(x, self.hold(Value(other, x.kind, True))), half // 2
        first = code.emit(f"extractelement {code.operand(code.value(x), True)}, i32 0")
        return self.hold(Value(first, x.kind, False))

    def _branch(self, condition: Expr, if_any: str, otherwise: str) -> None:
        test = self.code.value(condition)
        text = test.text
        if test.wide:
            mask = self.code.emit(f"bitcast {self.code.operand(test, True)} to i{self.width}")
            text = self.code.emit(f"icmp ne i{self.width} {mask}, 0")
        self.code.lines.append(f"br i1 {text}, label {if_any}, label {otherwise}")

    @contextmanager
    def _block(self, condition: Callable[[], Expr], again: bool) -> Iterator[None]:
        """Write a branch around the body of the `with`, or with `again` a loop."""
        code = self.code
        head, body, after = code.name(), code.name(), code.name()
        code.lines += [f"br label {head}", f"{head[1:]}:"]
        code.known = code.known.new_child()
        self._branch(condition(), body, after)
        code.lines.append(f"{body[1:]}:")
        yield
        code.known = code.known.parents
        code.lines += [f"br label {head if again else after}", f"{after[1:]}:"]

    @contextmanager
    def when(self, condition: Expr) -> Iterator[None]:
        """Run the body, for all lanes, if the condition holds in any lane."""
        with self._block(lambda: condition, again=False):
            yield

    @contextmanager
    def as_long_as(self, condition: Callable[[], Expr]) -> Iterator[None]:
        """Repeat the body, for all lanes, while the condition holds in any lane."""
        with self._block(condition, again=True):
            yield

    @contextmanager
    def loop(self, stop: Expr | int, step: int = 1, start: Expr | int = 0) -> Iterator[Expr]:
        end = self.hold(self.code.value(wrap(stop, "int")))
        counter = self.variable(wrap(start, "int"), wide=False)
        with self.as_long_as(lambda: counter.get() < end):
            index = counter.get()
            yield index
            counter.set(index + step)

    def call(self, function: Expr, arguments: Expr, first: Expr) -> None:
        """Call another routine, given its address and that of its arguments."""
        code = self.code
        f, a = (code.emit(f"inttoptr i64 {code.value(x).text} to ptr") for x in (function, arguments))
        code.lines.append(f"call void {f}(ptr {a}, i64 {code.value(first).text})")

    def source(self) -> str:
        head = f"define void @routine(ptr %arguments, i64 %first) {ATTRIBUTES} {{"
        lines = [head, *self._entry, *self.code.lines, "ret void", "}", *self.code.declarations]
        return "\n".join(lines)


@dataclass(frozen=True)
class Cell:
    """A place in memory that holds a scalar or a vector: a variable, or entries of an array."""

    routine: Routine
    place: str
    kind: Kind
    wide: bool

    def get(self) -> Expr:
        code = self.routine.code
        text = code.emit(f"load {code.type(self.kind, self.wide)}, ptr {self.place}, align 8")
        return self.routine.hold(Value(text, self.kind, self.wide))

    def set(self, value: Real) -> None:
        code = self.routine.code
        computed = code.value(wrap(value, self.kind))
        assert self.wide or not computed.wide
        code.lines.append(f"store {code.operand(computed, self.wide)}, ptr {self.place}, align 8")

    def add(self, value: Real) -> None:
        self.set(self.get() + value)


@dataclass(frozen=True)
class Array:
    """Eight-byte entries. Reading and writing happen where the code stands."""

    routine: Routine
    start: str
    kind: Kind

    def _cell(self, index: Expr | int, wide: bool) -> Cell:
        code = self.routine.code
        offset = code.operand(code.value(wrap(index, "int")), False)
        place = code.emit(f"getelementptr i64, ptr {self.start}, {offset}")
        return Cell(self.routine, place, self.kind, wide)

    def lanes(self, index: Expr | int) -> Cell:
        """The entries from `index` on, one in each lane."""
        return self._cell(index, True)

    def _by_lane(self) -> tuple[str, str, str, str]:
        """The types of a vector, of its lanes' places and of a mask, and a gather's suffix."""
        width = self.routine.width
        suffix = f"v{width}{'f64' if self.kind == 'float' else 'i64'}.v{width}p0"
        return self.routine.code.type(self.kind, True), f"<{width} x ptr>", f"<{width} x i1>", suffix

    def scatter(self, index: Expr, value: Expr) -> None:
        """Store each lane's value at its own index."""
        code, (vector, places, mask, suffix) = self.routine.code, self._by_lane()
        scatter = f"void @llvm.masked.scatter.{suffix}"
        code.declarations[f"declare {scatter}({vector}, {places}, i32, {mask})"] = None
        operands = f"{code.operand(code.value(value), True)}, {places} {self._cell(index, False).place}"
        code.lines.append(f"call {scatter}({operands}, i32 8, {mask} splat (i1 true))")

    def __getitem__(self, index: Expr | int) -> Expr:
        """One entry, or each lane's own if the index differs between lanes."""
        code = self.routine.code
        cell = self._cell(index, False)
        if not code.value(wrap(index, "int")).wide:
            return cell.get()
        vector, places, mask, suffix = self._by_lane()
        gather = f"{vector} @llvm.masked.gather.{suffix}"
        code.declarations[f"declare {gather}({places}, i32, {mask}, {vector})"] = None
        operands = f"{places} {cell.place}, i32 8, {mask} splat (i1 true), {vector} poison"
        return self.routine.hold(Value(code.emit(f"call {gather}({operands})"), self.kind, True))

    def __setitem__(self, index: Expr | int, value: Real) -> None:
        self._cell(index, False).set(value)
