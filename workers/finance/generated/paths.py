"""A run's numbers joined to the blueprint that all runs of the same shape share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from workers.compiler.native import programs, rung_loops
from workers.compiler.native.machine_code import Stage
from workers.compiler.symbolic.evaluation import evaluate
from workers.compiler.symbolic.program import Channel, Program
from workers.errors import Refused
from workers.finance.generated import resolution, time_dependence
from workers.finance.generated.blueprint import Blueprint
from workers.finance.generated.bumps import BumpLimits
from workers.finance.generated.noise import NoiseCheck
from workers.finance.generated.shared import shared_blueprint
from workers.finance.ladders import Ladders, check_size, read_by, size_of
from workers.finance.paths import Paths, Variant
from workers.finance.problem import Problem
from workers.finance.recipe import compose
from workers.simulation import own_steps
from workers.simulation.clocks import step_counter
from workers.simulation.grid import Grid
from workers.simulation.interpolation import knots_in_time
from workers.simulation.schedule import Schedule
from workers.simulation.schemes.areas import TERMS
from workers.simulation.smoothing import LAST_STEP
from workers.streams.distributions import MAX_POISSON_MEAN, most_events

_VIBRATO_PAIRS = 4
"""The antithetic pairs of last steps that vibrato takes on each path."""
_LEAST_LEEWAY = 1e-3
"""The share by which the maturity must be free to move both ways, for a derivative in it."""
_STEPS_A_JUMP = 16
"""Where a step takes only one jump, longer steps lose too many for their corrections to say how
many."""
_JUMP_ROOM = 1.05
"""A path has room for the jumps of a slightly larger rate, which a finite difference may use."""


class GeneratedPaths:
    is_fitted = False
    sketches = 0
    silent_steps = 64.0
    pathwise_smoothings: tuple[str, ...] = ("none",)
    blueprint_type: ClassVar[type[Blueprint]] = Blueprint

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.blueprint, self.values = self._choose_blueprint()
        blueprint, maturity = self.blueprint, problem.payoff.maturity
        self.outputs, self.controls = tuple(blueprint.claim.outputs), tuple(blueprint.controls.outputs)
        self.scheme, self.smoothing = blueprint.dynamics.scheme, blueprint.smoothing
        self.is_exact, self.payoff_jumps = blueprint.is_exact, blueprint.payoff_jumps
        self.ladders = self._ladders_of(blueprint)
        watched = (read_by(problem.ladders, own) for own in blueprint.claim.watched.values())
        self.walks = sum({tuple(own): size_of(own) for own in watched if own}.values()) or 1

        features = time_dependence.features_of(blueprint, self.values, problem.ladders)
        demands, is_scheduled = (
            time_dependence.together(time_dependence.with_nodes(own, maturity) for own in features),
            blueprint.shape.needs.scheduled,
        )
        changes = *(demands.changes if is_scheduled else ()), *self._pillars()
        self.schedule = problem.payoff.schedule().with_changes(changes)
        self._noise = NoiseCheck(
            blueprint, self.values, problem.ladders, self.schedule, self._longest_step()
        )
        if is_scheduled and problem.greeks:
            self.schedule = self._schedule_for_greeks()
        self._stiffness = resolution.stiffness(blueprint, self.values, self.schedule)
        self.grid = Grid.build(self.schedule, problem.method.steps or self._default_steps())
        if not is_scheduled:
            demands = time_dependence.together(
                time_dependence.without_nodes(own, self.grid) for own in features
            )
        self.notes, self._flaw = demands.notes + problem.model.notes(), demands.flaw
        for_the_scheme = resolution.trusted_steps(
            blueprint, self.values, problem.ladders, self._stiffness
        )
        self.trusted_steps = max(demands.steps, for_the_scheme)

        resolution.check_step_length(blueprint, self.values)
        self._mean_jumps = self._count_jumps()
        if not (blueprint.dynamics.jumps_add_up or blueprint.jump_adapted):
            self.trusted_steps = max(self.trusted_steps, _STEPS_A_JUMP * self._mean_jumps)
        most_jumps = most_events(_JUMP_ROOM * self._mean_jumps) if blueprint.jump_adapted else 0
        self._nodes = self.grid.steps + most_jumps

        self.values |= {"grid maturity": maturity, "fixings": float(len(self.schedule.fixings))}
        self.values |= {"fixed steps": self.grid.steps, "most jumps": most_jumps}
        if problem.greeks and problem.greeks.smoothing_width:
            self.values["greeks.smoothing_width"] = problem.greeks.smoothing_width

    def _choose_blueprint(self) -> tuple[Blueprint, dict[str, Any]]:
        """The blueprint for a grid with a node at each jump in time, if the run can have that grid."""
        if self.problem.definition > 1:
            found = shared_blueprint(self.blueprint_type, self.problem, scheduled=True)
            self._ladders_of(found[0])  # refuses too many rungs, before any is looked at
            if time_dependence.can_be_scheduled(*found, self.problem.ladders):
                return found
        return shared_blueprint(self.blueprint_type, self.problem, scheduled=False)

    def _pillars(self) -> set[float]:
        """The times at which market data, or a table in time, changes the dynamics."""
        if not self.problem.market:
            return set()
        in_formulas = knots_in_time(self.blueprint.timed_formulas, self.values)
        return self.problem.model.pillars(self.problem.payoff.maturity) | in_formulas

    def _ladders_of(self, blueprint: Blueprint) -> dict[str, Ladders]:
        """The ladders of each output and control that reads any."""
        if not self.problem.ladders:
            return {}
        found = {
            name: read_by(self.problem.ladders, [value, *claim.watched[name]])
            for claim in (blueprint.claim, blueprint.controls)
            for name, value in claim.outputs.items()
        }
        check_size(found[name] for name in blueprint.claim.outputs)
        return {name: own for name, own in found.items() if own}

    def _schedule_for_greeks(self) -> Schedule:
        """The schedule with the jumps' times under each finite difference, and with room for theta."""
        schedule, keys = self.schedule, time_dependence.keys_of_jumps(self.blueprint)
        if not keys.isdisjoint(self.problem.differentiated):
            for piece in (piece for piece in compose(self.problem, self).pieces if piece.key in keys):
                bumped = piece.bumped(self.values, self.problem.ladders)
                features = time_dependence.features_of(self.blueprint, *bumped)
                schedule = schedule.with_changes([time for own in features for time in own.jumps])
        return (
            schedule.with_room_to_stretch() if self.blueprint.shape.needs.maturity_moves else schedule
        )

    def _longest_step(self) -> float:
        """A bound on the steps of the run's first level."""
        method = self.problem.method
        return self.schedule.maturity / ((method.steps or 1) * self._parts(method.level or 0))

    def _default_steps(self) -> int:
        """The steps on level 0, where method.steps is unset."""
        steps = self.problem.model.default_steps(self.schedule.maturity, self.problem.method.scheme)
        stable = resolution.stable_steps(self.blueprint, self._stiffness)
        near = resolution.steps_within_domain(self.blueprint, self.values, self.problem.ladders)
        return max(steps, stable, near, resolution.steps_within_reach(self.blueprint, self.values))

    def greek_smoothings(self, order: int) -> tuple[str, ...]:
        smoothings = () if self.has_wild_slopes else self.blueprint.greek_smoothings(order)
        is_chosen_here = self.problem.method.smoothing == "auto" and self.problem.definition > 1
        if is_chosen_here and set(smoothings) & set(LAST_STEP) and self._noise.last_step_may_be_quiet:
            needs_no_noise = ("conditional",) if order == 1 and not self.payoff_jumps else ()
            return tuple(name for name in smoothings if name not in LAST_STEP or name in needs_no_noise)
        return smoothings

    @cached_property
    def has_wild_slopes(self) -> bool:
        return self.problem.model.has_wild_slopes(self.problem.payoff.maturity)

    @property
    def differences_slopes(self) -> bool:
        return self.blueprint.interpolates

    @property
    def leeway(self) -> tuple[float, float]:
        return self.schedule.leeway

    @cached_property
    def _bump_limits(self) -> BumpLimits:
        """A built-in barrier has a rule of its own, and a formula's had none before definition 3."""
        problem, barriers = self.problem, [o for o in self.blueprint.claim.continuous if o.knocks_out]
        watched = barriers if problem.payoff.is_users_own and problem.definition > 2 else ()
        gaps = tuple(y for o in watched if (y := o.between_fixings) is not None)
        return BumpLimits(self.blueprint, self.values, problem.ladders, gaps)

    def allows_bump(self, key: str, bump: float) -> bool:
        return self._bump_limits.allows(key, bump)

    def largest_bump(self, key: str) -> float:
        return self._bump_limits.reach(key)

    @property
    def likely_failure(self) -> str:
        advice = self.problem.model.likely_failure
        return f"{own_steps.LIKELY_FAILURE} {advice}" if self.blueprint.is_adaptive else advice

    @property
    def is_random(self) -> bool:
        return self._mean_jumps > 0 or self._noise.exists

    @property
    def can_be_probed(self) -> bool:
        is_steep = self.problem.model.is_users_own and resolution.is_steep(self.blueprint, self.values)
        return not is_steep

    def flaw(self, variants: Iterable[Variant]) -> str:
        if self.problem.definition == 1:  # which did not refuse these
            if self.blueprint.jumps_with_state and self.scheme in ("exact", "doss"):
                return "this run's stored samples ignore a condition on a state. Run it in a new store."
            for reason in filter(None, map(self._noise.objection, variants)):
                return f"this run's stored Greeks are wrong: {reason} Run it in a new store."
        return self._flaw

    def step_counter(self) -> Program | None:
        rate = self.blueprint.dynamics.jump_rate
        return step_counter(rate) if rate is not None and self.blueprint.jump_adapted else None

    def is_plain(self, variant: Variant) -> bool:
        return variant.smoothing == "none" and not self.blueprint.averages_paths

    def plain_variant(self, jointly: bool) -> Variant:
        self.blueprint.check_plain_paths(jointly)
        return Variant(plain=self.blueprint.averages_paths)

    def _count_jumps(self) -> float:
        """The mean number of jumps on a path."""
        rate = self.blueprint.dynamics.jump_rate
        if rate is None:
            return 0.0
        start = self.blueprint.at_start(self.values)
        total, *each = evaluate([rate, *self.blueprint.dynamics.jump_rates], start)
        mean = self.schedule.maturity * total
        if not all(own >= 0 for own in (mean, *each)):
            raise Refused("model.jumps has a rate that is below 0, or is no number. Correct it.")
        if mean > MAX_POISSON_MEAN:
            raise Refused(
                f"a path would have {mean:g} jumps on average, and the limit is {MAX_POISSON_MEAN}. "
                "Fold the smallest jumps into the volatility."
            )
        return mean

    def fit(self) -> dict[str, Any]:
        return {}

    def _parts(self, level: int) -> int:
        """The steps of this level within one step of level 0."""
        return int(self.problem.method.refinement**level)

    def on(self, level: int) -> Paths:
        return self

    def cost(self, level: int) -> float:
        own_nodes = self._mean_jumps if self.blueprint.jump_adapted else 0.0
        parts = self._parts(level)
        return (self.grid.steps + own_nodes) * parts + self._prelude_rows(self.grid, parts).get(
            TERMS, 0
        )

    def _prelude_rows(self, grid: Grid, parts: int, nodes: int = 0) -> dict[str, int]:
        return self.blueprint.dynamics.prelude_rows(
            (nodes or grid.steps) * parts, grid.longest_share / parts
        )

    def rows(self, level: int) -> dict[str, int]:
        parts = self._parts(level)
        steps, halvings = self._nodes * parts, parts.bit_length() - 1
        # Splitting needs h**-1/2 last steps to bring its variance down to that of the others.
        inner = 4 << (steps.bit_length() // 2) if self.smoothing == "splitting" else _VIBRATO_PAIRS
        rows = {"one": 1, "steps": steps, "nodes": self._nodes + 1, "inner": inner}
        rows |= self._prelude_rows(self.grid, parts, self._nodes)
        return rows | {"longest": max(rows.values()), "halvings": halvings}

    def tables(self, level: int) -> dict[str, np.ndarray]:
        if self.blueprint.jump_adapted or self.blueprint.is_adaptive:
            return {name: x for name, x in self.grid.tables(1).items() if name != "step"}
        tables = self.grid.tables(self._parts(level))
        return tables | self.problem.model.step_tables(len(tables["step"]))

    def channels(self, variant: Variant, coupled: bool) -> tuple[Channel, ...]:
        channels = self.blueprint.built(variant, coupled)[1]
        if self.problem.definition > 1 and variant.derivatives:
            jumps = time_dependence.keys_of_jumps(self.blueprint)
            if min(self.leeway) < _LEAST_LEEWAY * self.schedule.maturity:
                jumps.add("payoff.maturity")
            if moving := next((key for key, _ in variant.derivatives if key in jumps), None):
                raise Refused(
                    f"{moving} moves a time across a formula's jump, which a slope would miss."
                )
            if reason := self._noise.objection(variant):
                raise Refused(reason)
        return channels

    def stage(
        self, variant: Variant, coupled: bool, arguments: Mapping[Any, Any], values: np.ndarray
    ) -> Stage:
        program = self.blueprint.built(variant, coupled)[0]
        names = self.controls if variant.controls else self.outputs
        axes = tuple(tuple(self.ladders.get(name, ())) for name in names)
        if not any(axes):
            return programs.bind(program, arguments, values)
        return rung_loops.bind(program, axes * (len(program.outputs) // len(names)), arguments, values)
