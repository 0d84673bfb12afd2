"""Events: formulas that change a contract's memory on their dates, and the tables of those dates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import TIME, Expr, Vector, entry, select
from workers.simulation.observers import Observer, Stride

_NEXT, _DATES = "next date of each event", "times of the dates"
_NEVER = 1e100


def event_tables(times: Sequence[float], dates: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """The tables that Events reads, from the fixings' times and each event's fixings, by number."""
    numbers, end = np.arange(len(times) + 2), len(times) + 1
    following = [np.append(own, end)[np.searchsorted(own, numbers)] for own in dates]
    return {_NEXT: np.stack(following, axis=1).astype(float), _DATES: np.array([0, *times, _NEVER])}


@dataclass(frozen=True)
class Events(Observer):
    """Runs each event on its dates, in order. A kernel has one copy of each, however many dates."""

    symbols: Vector
    """The first is 1 until the contract has ended, and then 0."""
    initial: Vector
    updates: tuple[Vector, ...]
    """For each event the memory after it, from the memory before it and the path at that time."""
    opening: tuple[Vector, ...]
    """The same for the events that happen at time 0, where nothing is random yet."""

    @property
    def formulas(self) -> Vector:
        return (*self.initial, *(x for update in self.updates for x in update))

    def rewritten(self, rewrite: Callable[[Vector], Vector]) -> Events:
        return replace(self, updates=tuple(map(rewrite, self.updates)))

    def _next(self, event: int, fixing: Expr) -> Expr:
        """The number of an event's first date from that fixing on."""
        return entry(ex.table(_NEXT), fixing * len(self.updates) + event)

    def next_time(self, event: int | None, fixing: Expr) -> Expr:
        """The time of that date, or with None of the fixing itself. It is huge if there is none."""
        return entry(ex.table(_DATES), fixing if event is None else self._next(event, fixing))

    def _after(self, update: Vector, memory: Vector, place: dict[Expr, Expr]) -> Vector:
        return ex.substitute(update, place | dict(zip(self.symbols, memory, strict=True)))

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        memory = self.initial
        for update in self.opening:
            memory = self._after(update, memory, place)
        return ex.rewrite(memory, _without_round_trips)

    def update(self, memory: Vector, stride: Stride) -> Vector:
        return self.on(stride.tick.fixing, memory, stride.after | {TIME: stride.tick.date})

    def on(self, fixing: Expr, memory: Vector, place: dict[Expr, Expr]) -> Vector:
        """The memory after the fixing of that number, or as it is if that is 0."""
        new = memory
        for event, update in enumerate(self.updates):
            after, happens = (
                self._after(update, new, place),
                ex.equal(self._next(event, fixing), fixing),
            )
            new = after if len(self.updates) == 1 else _where(happens, after, new)
        return _where(fixing > 0, new, memory)


def _where(condition: Expr, new: Vector, old: Vector) -> Vector:
    return tuple(select(ex.seldom(condition), a, b) for a, b in zip(new, old, strict=True))


def _without_round_trips(x: Expr) -> Expr:
    """The spot itself for the exponential of its logarithm, whose rounding could decide S >= 100."""
    return x.args[0].args[0] if x.op == "exp" and x.args[0].op == "log" else x
