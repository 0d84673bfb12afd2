"""Time grids. Level 0's holds every time of the schedule, and each level divides its steps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from workers.simulation.schedule import Schedule

_ROUNDING = 1e-9
"""An interval that is a whole number of steps but for rounding gets no further step."""


@dataclass(frozen=True)
class Grid:
    """Level 0's nodes, from time 0 to maturity."""

    times: tuple[float, ...]
    fixings: tuple[float, ...]
    """The number, from 1, of each node that is a fixing, and 0 for the others."""
    slopes: tuple[float, ...]
    """How fast each node moves as the maturity does."""

    @classmethod
    def build(cls, schedule: Schedule, steps: int) -> Grid:
        """Divide the schedule's intervals evenly, so that no step exceeds maturity / steps."""
        times = [0.0]
        for start, end in pairwise(schedule.times):
            parts = max(1, math.ceil((end - start) / schedule.maturity * steps - _ROUNDING))
            times += [start + (end - start) * i / parts for i in range(1, parts)] + [end]
        numbers = {time: float(number) for number, time in enumerate(schedule.fixings, 1)}
        fixings = tuple(numbers.get(time, 0.0) for time in times)
        return cls(tuple(times), fixings, tuple(map(schedule.slope, times)))

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @cached_property
    def longest_share(self) -> float:
        """The longest step over the maturity."""
        return max(b - a for a, b in pairwise(self.times)) / self.times[-1]

    def tables(self, parts: int) -> dict[str, np.ndarray]:
        """The tables that a clock reads, with each step of level 0 in so many equal parts."""
        tables = {"fixing": np.zeros(self.steps * parts + 1)}
        tables["fixing"][::parts] = self.fixings
        # By step, the number of the fixing that comes next. After the last it is one more.
        passed = np.maximum.accumulate(tables["fixing"])
        tables["next fixing"] = passed[:-1] + 1
        for suffix, values in (("", self.times), (" slope", self.slopes)):
            nodes = np.array(values)
            step = (nodes[1:] - nodes[:-1]) / parts
            inner = nodes[:-1, None] + step[:, None] * np.arange(parts)
            tables["time" + suffix] = np.append(inner, nodes[-1])
            tables["step" + suffix] = np.repeat(step, parts)
        return tables
