"""The levels of a [solver], and the groups of them that the multifidelity estimator may sample."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from workers.errors import Refused
from workers.sampling.sampler import Profile
from workers.schema.method import Method
from workers.solver.calls import SolverContract
from workers.solver.draws import Inputs
from workers.solver.groups import MAX_MIXED_LEVELS, groups_of, pair
from workers.solver.table import SolverTable
from workers.streams.address import Purpose, Stream
from workers.user_code.leases import lease

MAX_BATCH_NUMBERS = 2**26
"""The most numbers in the inputs of one batch, which then take 512 MB."""
_SMALLEST_BATCH = 4
_DEAR_PILOT = 64
_SHOWN_NUMBERS, _SHOWN_INPUTS = 6, 50


def why_unmixed(table: SolverTable, method: Method) -> str:
    """Why the multifidelity estimator cannot serve a solver, with the remedy. Empty if it can."""
    if not 2 <= len(table.listed_levels) <= MAX_MIXED_LEVELS:
        return (
            f"takes a list of 2 to {MAX_MIXED_LEVELS} tables in solver.levels. Give one, or use auto."
        )
    if method.is_quasi:
        return "needs independent samples, and Sobol points are not. Remove one of the two."
    if method.controls:
        return "uses the cheaper levels as its controls. Remove method.controls, or use auto."
    if method.level is not None:
        return "mixes levels, but method.level asks for one alone. Remove one of the two."
    return ""


@dataclass(frozen=True)
class SolverCoupling:
    table: SolverTable
    inputs: Inputs
    seed: int
    method: Method

    @property
    def _groups(self) -> tuple[tuple[int, ...], ...]:
        if self.method.estimator == "multilevel" or why_unmixed(self.table, self.method):
            return ()
        return groups_of(len(self.table.listed_levels))

    def _called(self, level: int) -> tuple[int, ...]:
        """The levels that a sample of this level or group calls."""
        if self._groups:
            return self._groups[level]
        return pair(level) if self.method.level is None else (level,)

    def profile(self, usual: Profile) -> Profile:
        self._check(usual)
        table, calls = self.table, usual.costs
        called = [self._called(k) for k in range(len(self._groups or calls))]
        costs = tuple(math.fsum(calls[k] for k in own) for own in called)
        blocks = self._listed_blocks() if table.listed_levels else usual.blocks
        profile = replace(
            usual,
            inputs={name: own.shape for name, own in self.inputs.each.items()},
            costs=costs,
            blocks=tuple(blocks[own[-1]] for own in called),
            cores=tuple(max(usual.cores[k] for k in own) for own in called) if usual.cores else (),
            groups=self._groups,
            sums_jointly=not why_unmixed(table, self.method),
            fine_shares=tuple(call / cost for call, cost in zip(calls, costs, strict=False)),
            servers=(table.umbridge or ()) * table.concurrency,
        )
        # The last of a list may be dear, however cheap the first is.
        return replace(profile, is_dear=True, pilot=_DEAR_PILOT) if table.listed_levels else profile

    def _listed_blocks(self) -> list[int]:
        """A batch falls to a quarter with each listed level, since the last may want only a few."""
        batch = self.table.batch or 1
        sizes = [
            max(batch >> 2 * k, min(batch, _SMALLEST_BATCH)) for k in range(self.table.level_count or 0)
        ]
        return [1 << (n.bit_length() - 1) for n in sizes] if self.method.is_quasi else sizes

    def _check(self, usual: Profile) -> None:
        table = self.table
        self.inputs.check()
        if (table.batch or 1) * self.inputs.numbers > MAX_BATCH_NUMBERS:
            raise Refused(
                f"solver.batch would draw over {MAX_BATCH_NUMBERS:,} numbers at once. Set it to "
                f"{MAX_BATCH_NUMBERS // self.inputs.numbers:,} or less."
            )
        if table.level_count and usual.costs[0] > usual.costs[-1]:
            raise Refused(
                "solver.cost is higher on the first level than on the last, which counts as the "
                "truth. List the levels and their costs from the cheapest."
            )
        own = {"[inputs]": self.inputs.tables, "solver.parameters": table.parameters}
        own["solver.settings"] = table.settings
        for level in range(len(table.listed_levels) or 1):
            where = f"solver.levels[{level}]" if table.listed_levels else "the level that we pass"
            seen = dict.fromkeys(table.keywords_on(level), where)
            for place, name in ((place, name) for place, names in own.items() for name in names):
                if seen.setdefault(name, place) != place:
                    key = f"{place.strip('[]')}.{name}"
                    raise Refused(f"{key} has the same name as a keyword in {seen[name]}. Rename one.")

    def contract(self, level: int, purpose: Purpose, block: int) -> SolverContract:
        servers = self.table.umbridge
        return SolverContract(
            self.table,
            self.inputs,
            Stream(self.seed, level, purpose, points=self.method.points),
            self._called(level)[::-1],
            block if self.table.batch else None,
            self.method.is_quasi and purpose == Purpose.SAMPLES,
            (lease.get().server if lease.get().server in servers else servers[0]) if servers else None,
        )

    def describe(self, level: int, sample: int, block: int) -> str:
        page, place = self.contract(level, Purpose.SAMPLES, block).draws().page_of(sample)
        lines = [f"  {name} = {_shown(own[place])}" for name, own in page.items()]
        if len(lines) > _SHOWN_INPUTS:
            lines[_SHOWN_INPUTS:] = [f"  and {len(lines) - _SHOWN_INPUTS:,} more"]
        twin = ", before they are mirrored for its twin" if self.method.antithetic else ""
        return "\n".join([f"The inputs of sample {sample}{twin}:", *lines])


def _shown(value: Any) -> str:
    if np.size(value) <= _SHOWN_NUMBERS:
        return repr(value.tolist())
    first = ", ".join(map(repr, value.ravel()[:_SHOWN_NUMBERS].tolist()))
    return f"[{first}, ...] of shape {value.shape}"
