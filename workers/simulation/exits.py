"""Paths that stop as they leave a domain, and pay where they leave it.

Near a face, the domain is taken as a half-space, and a step as a Brownian bridge (Gobet, 2000). A path
goes on with the chance of having stayed inside, and the rest of it is paid at the face. That has weak
order 1, and is continuous in the parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import derivative
from workers.compiler.symbolic.expression import ONE, TIME, ZERO, Expr, Vector, dot, select, substitute
from workers.simulation.observers import Observer, Stride, at, bridge_chance, chance_of_staying
from workers.simulation.schedule import MATURITY

_MOST_FACES = 16
_FARTHEST = 3
"""A point moves onto a face by at most so many standard deviations of a step, since slopes may
vanish."""
_NEWTON_STEPS = 3
_NUDGE = 1e-7
"""How far beside a face a fragile value is read, in standard deviations of a whole path."""
_FRAGILE = ("switch", "sqrt", "log", "power")
"""The operations that may jump at a face, or be undefined on one side of it."""


def gap_of(condition: Expr) -> Expr | None:
    """A continuous function that is positive where a condition fails, if it is made of comparisons."""
    if condition.op == "constant":
        return ex.constant(-1 if condition.data else 1)
    if condition.op == "sub" and condition.args[0] is ONE:
        inner = gap_of(condition.args[1])
        return None if inner is None else -inner
    parts = [gap_of(part) for part in condition.args[1 if condition.op == "switch" else 0 :]]
    gaps = [gap for gap in parts if gap is not None]
    if len(gaps) < len(parts) or condition.op not in ("add", "max", "mul", "min", "switch"):
        return None
    if condition.op != "switch":
        return ex.minimum(*gaps) if condition.op in ("add", "max") else ex.maximum(*gaps)
    test = condition.args[0]
    if test.op == "abs" and (inner := gap_of(test.args[0])) is not None:
        test = -inner
    # It holds where the test is positive and the first side holds, or else where the second does.
    cases = [
        own if gap.op == "constant" else ex.maximum(own, gap)
        for own, gap in zip((-test, test), gaps, strict=True)
        if not gap.is_constant(1)
    ]
    for i, gap in enumerate(gaps):  # "a or b" needs no "not a" beside b
        if gap.is_constant(-1) and len(cases) == 2:
            cases[1 - i] = gaps[1 - i]
    return ex.minimum(*cases)


def faces_of(gap: Expr) -> Vector:
    """Smoother functions whose least is the gap, such as the six for a cube."""

    def pieces(x: Expr, sign: int) -> list[Expr]:
        """Those whose least is sign * x."""
        if x.op == "neg":
            return pieces(x.args[0], -sign)
        if x.op == ("min" if sign > 0 else "max"):
            return [piece for arg in x.args for piece in pieces(arg, sign)]
        if x.op == "abs" and sign < 0:
            return [*pieces(x.args[0], 1), *pieces(x.args[0], -1)]
        if x.op in ("add", "sub"):
            left, right = pieces(x.args[0], sign), pieces(x.args[1], sign if x.op == "add" else -sign)
            if len(left) * len(right) <= _MOST_FACES:
                return [a + b for a in left for b in right]
        return [x if sign > 0 else -x]

    faces = tuple(dict.fromkeys(pieces(gap, 1)))
    return faces if len(faces) <= _MOST_FACES else (gap,)


@dataclass(frozen=True)
class Exit(Observer):
    """The chance that every face has stayed positive, and then what has been paid to each output."""

    knocks_out: ClassVar[bool] = True
    stops: ClassVar[bool] = True

    symbols: Vector
    faces: Vector
    values: Vector
    """What a path pays as it stops, discounted."""
    draw: Expr | None = None

    @property
    def between_fixings(self) -> Expr:
        return ex.minimum(*self.faces)

    @property
    def formulas(self) -> Vector:
        return (*self.faces, *self.values)

    def rewritten(self, rewrite: Callable[[Vector], Vector]) -> Exit:
        return replace(self, values=rewrite(self.values))

    def with_draw(self, draw: Expr) -> Exit:
        return replace(self, draw=draw)

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        gap = at(self.between_fixings, place)
        return ex.indicator(gap), *(ex.switch(gap, 0, x) for x in substitute(self.values, place))

    def room(self, stride: Stride) -> Expr:
        return ex.minimum(*(stride.room(face, ZERO) for face in self.faces))

    def has_left(self, stride: Stride) -> Expr:
        gaps = (at(self.between_fixings, place) for place in (stride.end, stride.after))
        return ex.minimum(*gaps) < 0

    def update(self, memory: Vector, stride: Stride) -> Vector:
        (alive, *paid), rooms = memory, [stride.room(face, ZERO) for face in self.faces]
        stays, whole = ONE, replace(stride, rows=stride.rows[:1], bends=())
        chances = [chance_of_staying(face, whole) for face in self.faces]
        if stride.bends and stride.monitoring == "bridge":
            chances = self._with_nearest_bent(chances, stride, rooms)
        for chance in chances:
            stays *= chance
        survivors = alive * stays
        paid = self._paying(paid, alive, survivors, self._values_at_exit(stride, rooms))
        if any(stride.after[x] is not stride.end[x] for x in stride.dynamics.coordinates):  # by a jump
            alive, survivors = (
                survivors,
                ex.switch(at(self.between_fixings, stride.after), survivors, 0),
            )
            paid = self._paying(paid, alive, survivors, substitute(self.values, stride.after))
        return select(memory[0] > 0, survivors, 0), *paid

    def _with_nearest_bent(
        self, chances: Sequence[Expr], stride: Stride, rooms: Sequence[Expr]
    ) -> list[Expr]:
        """Only one face may see the fine path's bends, since faces count as independent."""
        rows = [
            [
                ex.constant(i),
                at(face, stride.start),
                at(face, stride.end),
                *stride.loading(face, stride.start),
            ]
            for i, face in enumerate(self.faces)
        ]
        (nearest, first, last, *b), gap = _of_nearest(rooms, rows), ex.symbol("gap")
        bent = bridge_chance(gap, tuple(b), replace(stride, start={gap: first}, end={gap: last}))
        return [select(ex.equal(nearest, i), bent, own) for i, own in enumerate(chances)]

    def _paying(self, paid: Sequence[Expr], before: Expr, after: Expr, values: Vector) -> list[Expr]:
        """The totals, with these values for the share of the path that has stopped."""
        share = before - after
        if self.draw is not None:
            share = ex.indicator(before - self.draw) - ex.indicator(after - self.draw)
        pairs = zip(paid, values, strict=True)
        return [select(ex.seldom(share > 0), total + share * value, total) for total, value in pairs]

    def _values_at_exit(self, stride: Stride, rooms: Sequence[Expr]) -> Vector:
        """The values on the face. One that jumps there is read just beyond it, where `until` holds.

        One that is undefined there is read just within, or failing that at the start of the step.
        """
        place = self._place_of_exit(stride, rooms)
        fragile = [x for x in ex.walk(self.values) if x.op in _FRAGILE]
        if not (stride.dynamics.diffusive and any(x.op == "symbol" for x in ex.walk(fragile))):
            return substitute(self.values, place)
        for _ in range(_NEWTON_STEPS):
            place = self._moved_to_face(place, stride, rooms)
        nudge = _NUDGE * ex.sqrt(MATURITY)
        beyond, within = (self._moved_to_face(place, stride, rooms, x) for x in (nudge, -nudge))
        # No noise moves a face in time or in a running value, so there the step's end is the exit.
        gap = self.between_fixings
        takes_end = ~(at(gap, beyond) < 0) & (at(gap, stride.end) < 0)
        beyond = {x: select(takes_end, stride.end.get(x, y), y) for x, y in beyond.items()}
        values = substitute(self.values, stride.start)
        for better in (within, beyond):
            pairs = zip(substitute(self.values, better), values, strict=True)
            values = tuple(select(abs(new) < math.inf, new, old) for new, old in pairs)
        return values

    def _place_of_exit(self, stride: Stride, rooms: Sequence[Expr]) -> dict[Expr, Expr]:
        """Where the step's chord would meet the nearest face, with its end reflected if that is inside.

        The point then moves along the noise onto the face. Running values are those at the start.
        """
        coordinates, start, end = stride.dynamics.coordinates, stride.start, stride.end
        if not stride.dynamics.diffusive:
            return start | end
        first, last = _of_nearest(rooms, [[at(face, start), at(face, end)] for face in self.faces])
        share = first / (first + abs(last) + 1e-300)
        place = start | {x: start[x] + share * (end[x] - start[x]) for x in (*coordinates, TIME)}
        return self._moved_to_face(place, stride, rooms)

    def _moved_to_face(
        self, place: dict[Expr, Expr], stride: Stride, rooms: Sequence[Expr], past: Expr = ZERO
    ) -> dict[Expr, Expr]:
        """One step of Newton's method along the noise, and so many standard deviations `past` that."""
        coordinates, start = stride.dynamics.coordinates, stride.start
        with_slopes = ([face, *(derivative(face, x) for x in coordinates)] for face in self.faces)
        gap, *slopes = _of_nearest(rooms, [substitute(own, place) for own in with_slopes])
        loadings = [stride.loading(x, start) for x in coordinates]
        b = [dot(slopes, column) for column in zip(*loadings, strict=True)]
        size, reach = ex.sqrt(dot(b, b) + 1e-60), _FARTHEST * ex.sqrt(stride.tick.h)
        move = (ex.minimum(ex.maximum(gap / size, -reach), reach) + past) / size
        return place | {
            x: place[x] - move * dot(row, b) for x, row in zip(coordinates, loadings, strict=True)
        }


def _of_nearest(rooms: Sequence[Expr], rows: Sequence[Sequence[Expr]]) -> Sequence[Expr]:
    """The row of the first face that has the least room."""
    least, found = rooms[0], rows[0]
    for room, row in zip(rooms[1:], rows[1:], strict=True):
        found = [select(room < least, new, old) for new, old in zip(row, found, strict=True)]
        least = select(room < least, room, least)
    return found
