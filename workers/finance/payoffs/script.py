"""The user's own contract, as scripts that run on dates, remember a state, pay, and may end it."""

from __future__ import annotations

import keyword
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ONE, TIME, ZERO, Expr, Vector
from workers.compiler.symbolic.script import PRICE, Outcome, ScriptReader, Unsupported
from workers.errors import Refused
from workers.finance.payoffs.base import MAX_DATES, Dates
from workers.finance.payoffs.users_own import MAX_OUTPUTS, PathFunctions, UsersOwn
from workers.schema.table import BadKey, Data
from workers.schema.values import Rate
from workers.simulation.events import Events, event_tables
from workers.simulation.market import Market
from workers.simulation.schedule import SAME_TIME, Schedule
from workers.simulation.time_conditions import at_midstep

MAX_EVENTS = 200
MAX_STATE = 100
_LARGEST_DENOMINATOR = 10**6
_MAX_DATES_BY_EVENTS = 2**22


@dataclass(frozen=True)
class EventShape:
    """All of an event that shapes a kernel."""

    script: str
    happens_at_start: bool


class Event(Data):
    described_as: ClassVar[str] = "an event"

    times: Dates
    script: str

    def as_read(self, key: str) -> tuple[EventShape, dict[str, Any]]:
        return EventShape(self.script, isinstance(self.times, tuple) and self.times[0] == 0), {}


class Script(UsersOwn):
    described_as: ClassVar[str] = "a script payoff"

    kind: Literal["script"]
    state: Annotated[dict[str, Rate], Field(max_length=MAX_STATE)] = Field(default={})
    events: Annotated[tuple[Event, ...], Field(min_length=1, max_length=MAX_EVENTS)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in self.state:
            if name in self.parameters or not name.isidentifier() or keyword.iskeyword(name):
                raise BadKey(f"state.{name}", "is taken, or is no name. Rename it.")
        for i, event in enumerate(self.events):
            self.check_dates(f"events[{i}].times", event.times)
        counts = [x.times if isinstance(x.times, int) else len(x.times) for x in self.events]
        dates = len(self._timetable()[0]) if sum(counts) <= _MAX_DATES_BY_EVENTS else sum(counts)
        if dates > (most := min(MAX_DATES, _MAX_DATES_BY_EVENTS // len(counts))):
            raise BadKey("events", f"have {dates:,} dates, and the limit here is {most:,}. Use fewer.")
        return self

    def _timetable(self) -> tuple[list[float], list[np.ndarray]]:
        """The times of all events, and the numbers of each event's among them, from 1.

        Times that differ only by rounding are one, which is the latest of them.
        """
        given = (event.times for event in self.events)
        each = [_counted(self.maturity, own) if isinstance(own, int) else own for own in given]
        times = np.unique(np.concatenate(each))
        is_last = np.diff(times, append=np.inf) > SAME_TIME * self.maturity
        times = times[is_last | (times == 0)]
        return times.tolist(), [np.searchsorted(times, own) + 1 for own in each]

    def schedule(self) -> Schedule:
        given = [event.times for event in self.events]
        stretches = all(isinstance(own, int) or set(own) <= {0, self.maturity} for own in given)
        return Schedule(self.maturity, tuple(self._timetable()[0]), stretches)

    def derived(self) -> dict[str, Any]:
        return event_tables(*self._timetable())

    def outputs(self, market: Market) -> Mapping[str, Expr]:
        fixed = self.names(market)
        for name in self.state.keys() & fixed.keys():
            raise Refused(f"payoff.state.{name} is a name in the model too. Rename it.")
        state = {name: ex.symbol(name) for name in self.state}
        path = _RunningValues(market, state)
        shapes: Sequence[Any] = self.events
        outcomes = [
            ScriptReader(own.script, f"payoff.events[{i}].script", fixed, state, path.functions).read()
            for i, own in enumerate(shapes)
        ]
        names = _output_names(outcomes)
        alive, totals = ex.symbol("alive"), [ex.symbol("paid") for _ in names]
        discount = market.dynamics.discounting.to_today(TIME)
        memory, updates = (alive, *totals, *state.values()), []
        for outcome, payments in zip(outcomes, path.payments(outcomes, names), strict=True):
            paid = (total + discount * x for total, x in zip(totals, payments, strict=True))
            after = (outcome.going, *paid, *(outcome.variables[name] for name in state))
            if any(own.going is not ONE for own in outcomes):
                after = tuple(ex.switch(alive, *pair) for pair in zip(after, memory, strict=True))
            else:
                after = (alive, *after[1:])
            updates.append(at_midstep(map(path.so_far, after)))
        initial = (ONE, *(ZERO for _ in totals), *map(ex.wrap, self.state.values()))
        opening = tuple(x for x, own in zip(updates, shapes, strict=True) if own.happens_at_start)
        market.add(Events(memory, initial, tuple(updates), opening))
        return dict(zip(names, totals, strict=True))


def _counted(maturity: float, count: int) -> np.ndarray:
    """Evenly spaced times, each rounded once, so that the ninth of 12 in 1.2 years has t >= 0.9."""
    ratio = Fraction(maturity).limit_denominator(_LARGEST_DENOMINATOR)
    top, bottom = (ratio.numerator, ratio.denominator) if float(ratio) == maturity else (maturity, 1)
    return np.append(float(top) * np.arange(1, count) / (bottom * count), maturity)


def _output_names(outcomes: Sequence[Outcome]) -> list[str]:
    """`price` if anything is paid to it, and then the others as they first come."""
    names = list(dict.fromkeys(name for own in outcomes for name in own.payments))
    if not names:
        raise Refused("payoff.events never pay anything. Add pay(...) to a script.")
    if len(names) > MAX_OUTPUTS:
        raise Refused(
            f"payoff.events pay to {len(names)} outputs; the limit is {MAX_OUTPUTS}. Use fewer."
        )
    return sorted(names, key=lambda name: name != PRICE)


class _RunningValues(PathFunctions):
    def __init__(self, market: Market, state: Mapping[str, Expr]) -> None:
        super().__init__(market)
        self._state = state

    def watched(self, y: Expr) -> Expr:
        if ex.depends([y], self._state.values()):
            raise Unsupported(
                "a running value cannot watch payoff.state. Take that outside, as in maximum(S) / last."
            )
        return y

    def payments(self, outcomes: Sequence[Outcome], names: Sequence[str]) -> list[Vector]:
        """What each event pays to each output, with barriers as chances if no extreme is then needed.

        A path would otherwise have both an extreme and a chance that disagrees with it.
        """
        plain = [tuple(own.payments.get(name, ZERO) for name in names) for own in outcomes]
        by_chances = [tuple(map(self.with_barriers, own)) for own in plain]
        remembered = (own.variables[name] for own in outcomes for name in self._state)
        used = [*(x for own in by_chances for x in own), *remembered, *(own.going for own in outcomes)]
        return plain if ex.depends(used, self.extremes) else by_chances
