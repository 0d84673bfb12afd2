"""Dupire's (1994) equation for the prices of calls at all strikes, dC/dT = sigma^2 K^2 (d^2C/dK^2) / 2.

It is solved in the units of quotes.py, for many local volatilities at once: one in each column.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from workers.compiler.native import arrays
from workers.compiler.native.machine_code import kernel
from workers.compiler.native.pipeline import Pipeline, buffer
from workers.compiler.native.routine import Routine
from workers.compiler.symbolic.expression import Expr
from workers.finance.market_data.quotes import Quotes
from workers.simulation.interpolation import intervals_and_shares

_NODES_A_SIDE = 400
_REACH, _MOST_REACH = 7, 14.0
"""The grid spans so many standard deviations of the logarithm each way, up to a bound."""
_FIRST_STEPS, _LEAST_STEPS = 48, 8
"""Steps are even in the root of time, with so many from 0 to any time, and so many in any row."""
_IMPLICIT = 1 - math.sqrt(0.5)
"""That of Alexander's (1977) two stages, which are of second order and damp the payoff's kink."""
_WIDTH = 8
_TINY = 1e-100
"""Added to all prices, since subnormal numbers are slow."""


class ForwardEquation:
    def __init__(self, quotes: Quotes) -> None:
        self._quotes, surface = quotes, quotes.surface
        spreads = np.array(surface.implied) * np.sqrt(surface.times)[:, None]
        farthest = np.abs(arrays.log(quotes.strikes)).max() + 1
        reach = max(min(_REACH * spreads.max(), _MOST_REACH), farthest) / spreads.min()
        # The logarithms are a sinh of even steps, so the nodes crowd where short options need them.
        end = arrays.log(np.array(reach + math.sqrt(reach * reach + 1)))
        rising = arrays.exp(np.arange(-_NODES_A_SIDE, _NODES_A_SIDE + 1) * (end / _NODES_A_SIDE))
        self._nodes = k = arrays.exp(spreads.min() * (rising - rising[::-1]) / 2)
        scale = k[1:-1] * k[1:-1] / (k[2:] - k[:-2])
        self._below = np.pad(scale / (k[1:-1] - k[:-2]), 1)
        self._above = np.pad(scale / (k[2:] - k[1:-1]), 1)
        self._stretches = [self._stretches_of(*span) for span in pairwise((0.0, *surface.times))]

    def _stretches_of(self, start: float, end: float) -> list[tuple[dict[str, np.ndarray], float]]:
        """A row's steps from one dividend to the next, each with the dividend that ends it."""
        drops, found = self._quotes.drops, []
        for a, b in pairwise([start, *(time for time in drops if start < time < end), end]):
            least = _LEAST_STEPS * (b - a) / (end - start)
            count = math.ceil(max(_FIRST_STEPS * (1 - math.sqrt(a / b)), least, 2))
            roots = math.sqrt(a) + (math.sqrt(b) - math.sqrt(a)) * (np.arange(count + 1) / count)
            times = roots * roots
            spots = self._quotes.growth((times[1:] + times[:-1]) / 2)[:, None] * self._nodes
            knot, share = intervals_and_shares(np.array(self._quotes.surface.knots), spots)
            steps = {"step": np.diff(times), "knot": knot.astype(np.int64), "share": share.clip(0, 1)}
            found.append((steps, drops.get(b, 0.0)))
        return found

    @property
    def payoffs(self) -> np.ndarray:
        """One column of the calls at time 0."""
        return np.asarray(np.maximum(1 - self._nodes, 0)[:, None] + _TINY)

    def advance(self, calls: np.ndarray, row: int, volatilities: np.ndarray) -> np.ndarray:
        """The calls at a row's time, from those at the time before, under volatilities by knot."""
        count = max(calls.shape[1], volatilities.shape[1])
        columns = -(-count // _WIDTH) * _WIDTH
        values, own = buffer(len(calls), columns), buffer(len(volatilities), columns)
        values[:, :count], own[:, :count] = calls, volatilities
        work = {name: buffer(len(calls), _WIDTH) for name in ("solved", "pivot", "left", "right")}
        for steps, drop in self._stretches[row]:
            sizes = {"steps": len(steps["step"]), "nodes": len(calls), "columns": columns}
            arguments = {"below": self._below, "above": self._above, **steps, **sizes, **work}
            Pipeline([_advance().bind(arguments, calls=values, volatilities=own)], 1).run(0)
            if drop:
                values[:] = self._at(values, np.minimum(self._nodes + drop, self._nodes[-1]))
        return values[:, :count]

    def at_strikes(self, calls: np.ndarray, row: int) -> np.ndarray:
        return self._at(calls, self._quotes.strikes[row])

    def _at(self, calls: np.ndarray, strikes: np.ndarray) -> np.ndarray:
        """The cubic through the four nearest nodes."""
        first = np.clip(np.searchsorted(self._nodes, strikes) - 2, 0, len(self._nodes) - 4)
        near, found = [self._nodes[first + i] for i in range(4)], np.zeros((1, 1))
        for i in range(4):
            factors = [(strikes - near[j]) / (near[i] - near[j]) for j in range(4) if j != i]
            found = found + calls[first + i] * (factors[0] * factors[1] * factors[2])[:, None]
        return found


@kernel
def _advance() -> Routine:
    """Takes `steps` steps in place. Both stages of each solve one tridiagonal system (Thomas)."""
    r = Routine(_WIDTH)
    nodes, columns = r.integer("nodes"), r.integer("columns")

    def row(name: str, i: Expr | int) -> Expr:
        return r.array(name).lanes(i * _WIDTH).get()

    def store(name: str, i: Expr | int, value: Expr) -> None:
        r.array(name).lanes(i * _WIDTH).set(value)

    with r.loop(columns, _WIDTH) as column, r.loop(r.integer("steps")) as step:

        def call(i: Expr | int) -> Expr:
            return r.array("calls").lanes(columns * i + column).get()

        with r.loop(nodes - 1, start=1) as i:
            place = r.array("knot", "int")[step * nodes + i] * columns + column
            low, high = (r.array("volatilities").lanes(at).get() for at in (place, place + columns))
            sigma = low + (high - low) * r.array("share")[step * nodes + i]
            size = sigma * sigma * (_IMPLICIT * r.array("step")[step])
            below, above = size * r.array("below")[i], size * r.array("above")[i]
            pivot = 1 / (1 + below + above - below * row("right", i - 1))
            for name, value in (("pivot", pivot), ("left", below * pivot), ("right", above * pivot)):
                store(name, i, value)
        for stage in range(2):
            carried = r.variable(call(0))
            with r.loop(nodes - 1, start=1) as i:
                known = (
                    call(i) + (row("solved", i) - call(i)) * (1 / _IMPLICIT - 1) if stage else call(i)
                )
                carried.set(known * row("pivot", i) + row("left", i) * carried.get())
                store("solved", i, carried.get())
            carried.set(call(nodes - 1))
            with r.loop(nodes - 1, start=1) as back:
                i = nodes - 1 - back
                carried.set(row("solved", i) + row("right", i) * carried.get())
                store("solved", i, carried.get())
        with r.loop(nodes - 1, start=1) as i:
            r.array("calls").lanes(columns * i + column).set(row("solved", i))
    return r
