"""The sampler of a built-in model and payoff."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from workers.compiler.native.reduction import HEIGHT
from workers.errors import Refused
from workers.finance.choice import paths_for
from workers.finance.level_pipeline import LevelPipeline, RunSetup
from workers.finance.preparation import check_controls, fit_baselines, fit_controls, fit_shift
from workers.finance.probe import probe, probe_sizes
from workers.finance.problem import Problem
from workers.finance.profile import profile_of
from workers.finance.recipe import compose
from workers.finance.sketched import with_any_sketch
from workers.finance.statistics import RunSummers
from workers.moments.tally import Tally, cover
from workers.sampling.axes import Arrays
from workers.sampling.control_variates import Adjustment
from workers.sampling.kept import TASK_BYTES, KeptValues, bytes_in
from workers.sampling.sampler import Profile, Sampled
from workers.statistics.tracking import trackings_in
from workers.streams.address import Purpose

_STEPS_A_CALL = 2**23
"""Machine code returns after about so many steps, so that the clock can be read."""


class BuiltInSampler:
    def __init__(self, problem: Problem, prepared: Mapping[str, Any]) -> None:
        paths = paths_for(problem, prepared)
        setup = RunSetup(problem, paths, compose(problem, paths), Adjustment.of(prepared), shift=())
        setup = replace(setup, paths=with_any_sketch(setup))
        shift = prepared.get("shift", _given_shift(setup))
        self._setup = replace(setup, shift=shift, baselines=prepared.get("baselines", ()))
        self.profile = profile_of(self._setup)
        check_controls(self._setup, self.profile)
        self._statistics = RunSummers(self._setup, self.profile, trackings_in(prepared))
        self._last: tuple[int, LevelPipeline] | None = None

    def level(self, level: int) -> LevelPipeline:
        """The level's pipeline. Only the last is kept, since its buffers may be large."""
        if not self._last or self._last[0] != level:
            coupled, block = self._setup.problem.method.is_coupled(level), self.profile.blocks[level]
            outputs = self.profile.outputs
            self._last = (
                level,
                LevelPipeline(self._setup, level, Purpose.SAMPLES, coupled, block, outputs),
            )
        return self._last[1]

    def sample(self, level: int, start: int, stop: int, seconds: float, keep: int = 0) -> Sampled:
        built, add_statistics = self.level(level), self._statistics.on(level)
        largest = max(1, min(int(_STEPS_A_CALL / (self.profile.costs[level] * built.block)), 2**HEIGHT))
        if keeping := start * built.block < keep:
            stop = min(stop, -(-keep // built.block))
        if recording := keeping or add_statistics is not None:
            largest = min(largest, built.recorded_blocks)
        built.compile(recording)
        tally, kept, began = Tally(), list[KeptValues](), time.perf_counter()
        for first, size in cover(start, stop, largest):
            node, values = built.node(first, size, recording)
            if keeping:
                index = first * built.block
                kept.append((index, [own[..., : keep - index] for own in values.values()]))
            tally.add(add_statistics(node, values) if add_statistics else node)
            if time.perf_counter() - began > seconds or bytes_in(kept) >= TASK_BYTES:
                break
        seconds = time.perf_counter() - began
        return Sampled(tally.nodes, self.profile.outputs, seconds, arrays=self.arrays(), kept=kept)

    def values(self, level: int, start: int, stop: int) -> dict[str, np.ndarray]:
        return self.level(level).finite_values(range(start, stop))

    def arrays(self) -> Arrays:
        return self.profile.arrays

    def replay(self, level: int, index: int) -> dict[str, tuple[Any, Any]]:
        built = self.level(level)
        block = built.by_column(built.block_values(index // built.block))
        sample = {name: values[..., index % built.block] for name, values in block.items()}
        return {name: tuple(x.tolist()) for name, x in sample.items()}

    def probe(self, level: int) -> dict[str, list[float]]:
        paths = probe_sizes(self._setup, self.profile.costs)[level]
        return probe(self._setup, self.profile.outputs, level, paths)

    def prepare(self) -> dict[str, Any]:
        """Fit the paths, baselines, shift and controls in turn, each under what came before."""
        prepared: dict[str, Any] = {"cost": 0.0}
        for fit in (_fit_paths, fit_baselines, fit_shift, fit_controls):
            so_far = BuiltInSampler(self._setup.problem, prepared)
            fitted = fit(so_far._setup, so_far.profile)
            prepared |= fitted | {"cost": prepared["cost"] + fitted.get("cost", 0)}
        return prepared


def _fit_paths(setup: RunSetup, profile: Profile) -> dict[str, Any]:
    return setup.paths.fit() if setup.paths.is_fitted else {}


def _given_shift(setup: RunSetup) -> Sequence[float]:
    """The drift of each Brownian motion that the user gives, or nothing."""
    shift = setup.problem.method.importance_shift
    if shift is None:
        return ()
    if "step" not in setup.paths.tables(0):
        raise Refused(
            "method.importance_shift needs one time grid for all samples, and here each path's "
            "jumps give it its own. Remove it, or give payoff.fixings."
        )
    if isinstance(shift, float):
        return (shift,) * setup.motions
    if not isinstance(shift, tuple):
        return ()
    if len(shift) != setup.motions:
        raise Refused(f"method.importance_shift needs a number for each of {setup.motions} motions.")
    return shift
