"""The paths of an option with early exercise: generated kernels that look up a fitted policy."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from workers.compiler.native.machine_code import Stage
from workers.compiler.symbolic.expression import depends, parameter
from workers.errors import Refused
from workers.finance.exercise import regression
from workers.finance.exercise.policy import PolicyObserver
from workers.finance.exercise.surface import Surface
from workers.finance.exercise.training import BLOCK, SCOUTS, Recorder, any_shock
from workers.finance.generated.blueprint import Blueprint
from workers.finance.generated.paths import GeneratedPaths
from workers.finance.market_data.dividends import EARLY, CashDividends
from workers.finance.market_greeks import moved_arrays
from workers.finance.paths import Variant
from workers.finance.payoffs.early_exercise import EarlyExercise
from workers.finance.pieces import Piece
from workers.finance.problem import Problem
from workers.finance.recipe import compose
from workers.simulation.dynamics import Dynamics
from workers.simulation.grid import Grid
from workers.simulation.market import Claim
from workers.simulation.schedule import Schedule
from workers.streams.address import Purpose, Stream

_MOST_DATES = 256
"""The most dates of the training grid. Dates closer together than this allows share a slot."""
_RECORDED = 2**26
"""The numbers that the training paths may take by default, which is 256 MiB."""
_MOST_RECORDED = 2**30
_MOST_REFITS = 48
_JUST_AFTER = 1e-12
"""A share of the maturity that moves a time past its own node, whatever the rounding."""
_BEFORE_DIVIDEND = 1000 * EARLY


class ExerciseBlueprint(Blueprint):
    jump_adapted = False
    """A policy has its slots on a grid that all paths share."""

    def _choose_dynamics(self) -> Dynamics:
        # The hedge reads the state at every step, so the dynamics must be those of a watched path.
        return self.model.whole_dynamics(self.shape.needs, self.shape.facts)

    @cached_property
    def recorder(self) -> Recorder:
        payoff = self.payoff
        assert isinstance(payoff, EarlyExercise)
        moneyness = payoff.moneyness(payoff.underlying(self._market(self.dynamics)), payoff.strike)
        ranking = {"max": 1, "min": -1}.get(payoff.on or "", 0) if len(self.dynamics.assets) > 1 else 0
        powers = len(any_shock(self.model, self.dynamics)[1].powers)
        return Recorder(self.model, Surface(self.dynamics, moneyness, ranking, powers))

    @cached_property
    def claim(self) -> Claim:
        assert isinstance(self.payoff, EarlyExercise)
        policy = PolicyObserver(self.model, self.recorder.surface)
        lower, upper = policy.bounds(self._market(self.dynamics).discount)
        return Claim(
            {"price": lower} | ({"upper_bound": upper} if self.payoff.upper_bound else {}), (policy,)
        )

    def greek_smoothings(self, order: int) -> tuple[str, ...]:
        return ()

    def is_exact(self, variant: Variant) -> bool:
        return (variant.controls or self.payoff.dates is not None) and super().is_exact(variant)

    def _check(self, variant: Variant) -> None:
        if variant.derivatives and not variant.controls:
            raise Refused(
                "a sample's exercise date jumps as a parameter moves, so only finite differences "
                "serve early exercise."
            )


class ExercisePaths(GeneratedPaths):
    is_fitted = True
    silent_steps = 4096.0
    """With few dates a policy exercises early, so near its boundary coarse levels all do at once."""
    blueprint_type = ExerciseBlueprint

    def __init__(self, problem: Problem, prepared: Mapping[str, Any]) -> None:
        assert isinstance(problem.payoff, EarlyExercise)
        self._payoff, self._prepared = problem.payoff, prepared
        super().__init__(problem)
        assert isinstance(self.blueprint, ExerciseBlueprint)
        self._recorder = self.blueprint.recorder
        self._training = self._training_grid()
        self._training_paths = self._count_training_paths()
        self.notes += self._notes()
        if problem.greeks and (refits := len(self._refits())) > _MOST_REFITS:
            raise Refused(
                f"greeks.outputs needs {refits} exercise policies of its own, and the limit is "
                f"{_MOST_REFITS}. Name single elements, such as model.volatility[0]."
            )

    def is_plain(self, variant: Variant) -> bool:
        return False

    def plain_variant(self, jointly: bool) -> Variant:
        raise Refused(
            "under early exercise, [statistics] can take only the means of outputs: a sample holds the "
            "hedges of a fitted policy, and is not what a path pays. Write mean(price), or remove them."
        )

    def _notes(self) -> tuple[str, ...]:
        lower = (
            "price is a lower bound: it follows a fitted exercise policy, whose shortfall is not in "
            "the error bar. "
        )
        if self._payoff.upper_bound:
            return (lower + "The true price lies between it and upper_bound.",)
        return (lower + "Set payoff.upper_bound = true to gauge it.",)

    def _pillars(self) -> set[float]:
        """An American option gets a chance of exercise just before each cash dividend."""
        tables = [own for own in self.problem.market.values() if isinstance(own, CashDividends)]
        times = [time for own in tables for time in own.times if self._payoff.dates is None]
        return super()._pillars() | {time - _BEFORE_DIVIDEND for time in times}

    def _default_steps(self) -> int:
        """Add steps between exercise dates for the hedge, on which a Bermudan's upper bound rests."""
        one_level = self._payoff.dates is not None and self.blueprint.dynamics.exact
        return max(super()._default_steps(), 128 if one_level and self._payoff.upper_bound else 16)

    def _training_grid(self) -> Grid:
        """The grid on which the policy is fitted. Its fixings are the dates when it may exercise."""
        maturity, dates = self._payoff.maturity, self._payoff.dates
        steps = 64 if maturity <= 2 else 128 if maturity <= 5 else _MOST_DATES
        if dates is not None:
            steps = 32
        if not self.blueprint.dynamics.exact:
            steps = max(
                steps, min(self.problem.method.steps or super()._default_steps(), 2 * _MOST_DATES)
            )
        if dates is None:
            grid = Grid.build(self.schedule, steps)
            return replace(grid, fixings=(1.0,) * len(grid.times))
        kept = [maturity]
        allowed = self.schedule.fixings
        for time in reversed(allowed):
            if len(allowed) <= _MOST_DATES or kept[-1] - time >= maturity / _MOST_DATES:
                kept.append(time)
        schedule = Schedule.of(maturity, sorted(set(kept))).with_changes(self.schedule.changes)
        return Grid.build(schedule, steps)

    def _count_training_paths(self) -> int:
        each = len(self._training.times) * self._recorder.columns
        usual = 2**17 if self._recorder.surface.traits else 2**16
        count = self._payoff.training_paths or max(min(usual, _RECORDED // each), SCOUTS)
        if count * each > _MOST_RECORDED:
            raise Refused(
                f"payoff.training_paths would take {count * each / 2**28:.1f} GiB of memory. "
                f"Lower it to {_MOST_RECORDED // each} or less."
            )
        return -(-count // BLOCK) * BLOCK

    def _refits(self) -> list[Piece]:
        """The finite differences that move the best policy, which those in the starting state do not.

        Keeping the policy would be right for the best one, but passes a fitted one's errors straight
        into the Greek: 2% of a vega near the boundary, where the price is good to 0.01%.
        """
        pieces = compose(self.problem, self).pieces
        initial = self.blueprint.dynamics.initial
        return [piece for piece in pieces if piece.key and not depends(initial, [parameter(piece.key)])]

    def _fit(self, moved: Mapping[str, float]) -> str:
        """Fit a policy with some numbers moved, and return its table as text for the store."""
        values, grid = {**self.values, **moved}, self._training
        for key, value in moved.items():
            values |= moved_arrays(self.problem, key, value)
        stretch = values["payoff.maturity"] - self._payoff.maturity
        slopes = np.interp(grid.times, self.grid.times, self.grid.slopes)
        grid = replace(grid, times=tuple(grid.times + stretch * slopes))
        arguments = {**values, **grid.tables(1), **self.problem.model.step_tables(grid.steps)}
        arguments |= {"one": 1, "steps": grid.steps, "longest": grid.steps}
        arguments |= (more := self._prelude_rows(grid, 1)) | {
            "longest": max([grid.steps, *more.values()])
        }
        arguments["grid maturity"] = values["payoff.maturity"]
        stream = Stream(self.problem.seed, 0, Purpose.TRAINING, self.problem.method.generator)
        record = self._recorder.record(stream, arguments, self._training_paths)
        return base64.b64encode(regression.fit(self._recorder, record, arguments).tobytes()).decode()

    def fit(self) -> dict[str, Any]:
        moves = [(piece.key, self.values[piece.key] + piece.bump) for piece in self._refits()]
        return {
            "policy": self._fit({}),
            "moved policies": [[key, value, self._fit({key: value})] for key, value in moves],
            "cost": float((self._training_paths + SCOUTS) * self._training.steps * (1 + len(moves))),
        }

    def stage(
        self, variant: Variant, coupled: bool, arguments: Mapping[Any, Any], values: np.ndarray
    ) -> Stage:
        moved = (
            text for key, value, text in self._prepared["moved policies"] if arguments[key] == value
        )
        policy = np.frombuffer(base64.b64decode(next(moved, self._prepared["policy"])), "<f4")
        return super().stage(variant, coupled, {**arguments, "policy": policy.astype(float)}, values)

    def tables(self, level: int) -> dict[str, np.ndarray]:
        """Add each step's slot in the policy, and its wait until the next exercise date.

        A row's entries depend on its time alone, so a coarse path reads those of the level below.
        """
        tables, training = super().tables(level), self._training
        times, nodes = tables["time"], np.array(training.times)
        starts = times[:-1] + _JUST_AFTER * times[-1]

        def wait(dates: np.ndarray, since: np.ndarray) -> np.ndarray:
            later = np.append(dates, times[-1])
            return np.asarray(later[np.minimum(np.searchsorted(later, since), len(dates))] - since)

        slot = np.minimum(np.searchsorted(nodes, starts) - 1, training.steps - 1).astype(np.int64)
        trained = wait(nodes[np.array(training.fixings) > 0], nodes[slot] + _JUST_AFTER * times[-1])
        american = self._payoff.dates is None
        return tables | {
            "slot": slot,
            "exercisable": np.ones(len(times)) if american else tables["fixing"],
            "wait": np.zeros(len(starts)) if american else wait(times[tables["fixing"] > 0], starts),
            "trained wait": np.maximum(trained, 0),
        }
