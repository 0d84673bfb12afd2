"""The programs of a model, a payoff and a method, with symbols in place of every real number."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import push
from workers.compiler.symbolic.evaluation import Entries, evaluate
from workers.compiler.symbolic.expression import MIDSTEP, TIME, Expr, Vector
from workers.compiler.symbolic.formula import FUNCTIONS, parse
from workers.compiler.symbolic.program import Channel, Program
from workers.errors import Refused
from workers.finance.controls import CONTROLS
from workers.finance.generated.derivatives import widen, with_derivatives
from workers.finance.models.base import Facts, Model, Needs
from workers.finance.paths import Variant
from workers.finance.payoffs.base import Payoff
from workers.schema.method import Method
from workers.simulation.clocks import fixed_clock, jump_adapted_clock
from workers.simulation.coupling import Coupling
from workers.simulation.dynamics import Dynamics
from workers.simulation.market import Claim, Market
from workers.simulation.observers import CHANCES, Observer
from workers.simulation.own_steps import AdaptiveCoupling
from workers.simulation.schemes.sde import jumps_with
from workers.simulation.smoothing import LAST_STEP, SMOOTHINGS


@dataclass(frozen=True)
class Shape:
    """What the numbers of a run decide about its programs. Runs of one shape share them."""

    facts: Facts
    needs: Needs
    fixings_end_early: bool
    moving_tables: tuple[tuple[str, str], ...]
    """Each table that follows a key which a Greek differentiates, with that key."""


class Blueprint:
    """Builds the program of each variant once, and knows which variants are valid.

    The model and the payoff are copies whose real numbers are symbols.
    """

    def __init__(self, model: Model, payoff: Payoff, method: Method, shape: Shape) -> None:
        self.model, self.payoff, self.method, self.shape = model, payoff, method, shape
        self._built: dict[tuple[Variant, bool], tuple[Program, tuple[Channel, ...]] | str] = {}
        """By variant and coupling: the program with its channels, or why it is refused."""
        self.dynamics = self._with_users_steps(self._choose_dynamics())

    def _with_users_steps(self, dynamics: Dynamics) -> Dynamics:
        if (text := self.method.step_length) is None:
            return dynamics
        names = {"t": TIME, **dynamics.states, **dynamics.parameters}
        functions = FUNCTIONS | dict(dynamics.functions)
        return replace(dynamics, step_length=parse(text, "method.step_length", names, functions))

    def _choose_dynamics(self) -> Dynamics:
        needs, facts = self.shape.needs, self.shape.facts
        general = self.model.whole_dynamics(needs, facts)
        if not self.model.adapts_to_payoff:
            return general
        claim = self._claim_on(general)
        needs = replace(
            needs,
            sharp=needs.sharp or claim.jumps_at_maturity(general) or claim.jumps_on_dates(general),
            path_dependent=bool(claim.observers),
            continuous=bool(claim.continuous),
        )
        return self.model.whole_dynamics(needs, facts)

    def _market(self, dynamics: Dynamics) -> Market:
        return Market(dynamics, self.payoff.dates is not None, self.shape.needs.scheduled)

    def _claim_on(self, dynamics: Dynamics) -> Claim:
        market = self._market(dynamics)
        return Claim.of(self.payoff.outputs(market), market)

    @cached_property
    def claim(self) -> Claim:
        """The payoff's outputs."""
        return self._claim_on(self.dynamics)

    @cached_property
    def controls(self) -> Claim:
        """The outputs of the built-in controls that the method names."""
        market = self._market(self.dynamics)
        names = [c for c in self.method.controls if c in CONTROLS and c not in self.claim.outputs]
        return Claim.of({name: CONTROLS[name].output(market, self.payoff) for name in names}, market)

    @cached_property
    def jump_adapted(self) -> bool:
        """Whether each path's grid holds its own jump times, as watching it all the time needs."""
        needs_times = bool(self.claim.continuous) or not self.dynamics.jumps_add_up
        return self.dynamics.jump_rate is not None and needs_times

    @property
    def is_adaptive(self) -> bool:
        """Whether each path chooses its own steps."""
        return self.dynamics.step_length is not None

    @cached_property
    def payoff_jumps(self) -> bool:
        return self.claim.jumps_at_maturity(self.dynamics)

    @cached_property
    def drift_errors(self) -> Vector:
        """For each coordinate, the rate at which its drift changes as the states drift.

        Nothing, if the scheme is exact or the payoff has no kink for an error in the drift to cross.
        """
        dynamics = self.dynamics
        bends = any(
            x.op in ("switch", "max", "min", "abs") for x in ex.walk(self.claim.outputs.values())
        )
        if dynamics.exact or not dynamics.volatility or not bends:
            return ()
        drift = dynamics.coefficients[: len(dynamics.coordinates)]
        return push(drift, dict(zip(dynamics.coordinates, drift, strict=True)))

    @cached_property
    def noise_paces(self) -> Vector:
        """For each coordinate, the squared slope of its volatility in itself."""
        pairs = zip(self.dynamics.coordinates, self.dynamics.volatility, strict=False)
        return tuple(ex.dot(slopes, slopes) for slopes in (push(row, {x: ex.ONE}) for x, row in pairs))

    @cached_property
    def smoothing(self) -> str:
        """The smoothing of the price."""
        if self.method.smoothing != "auto":
            return self.method.smoothing
        if not self.payoff_jumps:
            worthwhile = self.dynamics.mixes and not self.claim.observers
            return "conditional" if worthwhile and self.allows(Variant("conditional")) else "none"
        # Without levels there are no corrections for vibrato or splitting to shrink.
        choices = ("conditional",) if self.is_exact(Variant()) else LAST_STEP
        return next((name for name in choices if self.allows(Variant(name))), "none")

    def greek_smoothings(self, order: int) -> tuple[str, ...]:
        """The smoothings whose derivatives of this order have level variances that fall, best first."""
        claim, dynamics, exact = self.claim, self.dynamics, self.is_exact(Variant())
        jumps = any(o.knocks_out for o in claim.observers) or self.payoff_jumps
        sharpness = order + 1 if jumps else order
        too_sharp = sharpness > (2 if dynamics.exact else dynamics.sharpness)
        has_corrections = not exact and self.method.level is None
        if too_sharp and has_corrections and not dynamics.mixes:
            return ()
        if self.method.smoothing != "auto":
            return (self.smoothing,)
        last_step_decides = not claim.observers and dynamics.diffusive
        suits = {
            "conditional": last_step_decides,
            "none": True,
            "likelihood_ratio": exact,
            "vibrato": last_step_decides,
        }
        return tuple(name for name in suits if suits[name])

    @cached_property
    def timed_formulas(self) -> Vector:
        """The coefficients, and what the payoff watches between fixings, where they read the time.

        An index into a table does not count, since the grid holds that table's times.
        """
        watched = [y for o in self.claim.observers if (y := o.between_fixings) is not None]
        formulas = dict.fromkeys([*self.dynamics.coefficients, *watched])

        def read_time(roots: Iterable[Expr]) -> bool:
            return not {TIME, MIDSTEP}.isdisjoint(ex.walk(roots, lambda x: x.op == "entry"))

        return tuple(x for x in formulas if read_time([x])) if read_time(formulas) else ()

    @cached_property
    def interpolates(self) -> bool:
        """Whether the equation or the payoff reads a table at a state, and so has kinks unmarked."""
        watched = (y for own in self.claim.watched.values() for y in own)
        nodes = ex.walk([*self.dynamics.coefficients, *self.claim.formulas, *watched])
        read = ex.walk(x for x in nodes if x.op == "entry")
        return any(x.op == "symbol" and x not in (TIME, MIDSTEP) for x in read)

    @cached_property
    def jumps_with_state(self) -> bool:
        """Whether a coefficient of the equation has a condition on a state."""
        return jumps_with(self.dynamics.coefficients, self.dynamics.coordinates)

    @cached_property
    def hides_bias(self) -> bool:
        """Whether a few coarse levels can agree while all being wrong.

        They can step over what happens at some time or level, or cross a barrier with the wrong
        volatility.
        """
        barrier = any(o.knocks_out for o in self.claim.continuous)
        random_volatility = len(self.dynamics.states) > len(self.dynamics.assets)
        stops = any(o.stops for o in self.claim.observers)
        is_rough = stops or self.claim.mixed or self.jumps_with_state or self.interpolates
        return bool(self.timed_formulas) or (barrier and random_volatility) or is_rough

    @cached_property
    def _bridged_barriers(self) -> list[Observer]:
        """Those that hold the chance of having been missed."""
        return [o for o in self.claim.continuous if o.knocks_out and self.method.monitoring == "bridge"]

    @property
    def averages_paths(self) -> bool:
        """Whether an unsmoothed output is still a mean over several paths."""
        return bool(self.dynamics.twin or self._bridged_barriers)

    def check_plain_paths(self, jointly: bool) -> None:
        """Refuse statistics of outputs whose law, or `jointly` whose joint law, no path here has."""
        claim, barriers = self.claim, self._bridged_barriers
        reads_a_time = any(ex.depends(claim.formulas, o.timed_symbols) for o in barriers)
        has_rivals = any(not o.stops for o in barriers) and len(claim.continuous) > 1
        are_apart = (
            jointly and not (claim.shares_bridges or claim.mixed) and self.method.monitoring == "bridge"
        )
        if reads_a_time or has_rivals or are_apart:
            raise Refused(
                "statistics other than means need what each path pays, and between steps this payoff's "
                "barriers and extremes are only right on average. Give payoff.fixings, or set "
                'method.monitoring = "shifted".'
            )

    @staticmethod
    def _with_hits_drawn(claim: Claim, barriers: Iterable[Observer]) -> Claim:
        """The claim in which a path survives or not, by one draw against its chance."""
        draw = Channel("survival", 0, "uniform", "one")[0]
        alive = {o.symbols[0]: ex.indicator(o.symbols[0] - draw) for o in barriers}
        claim = replace(claim, observers=tuple(o.with_draw(draw) for o in claim.observers))
        return claim.rewritten(lambda formulas: ex.substitute(formulas, alive))

    def is_exact(self, variant: Variant) -> bool:
        """Whether level 0 has no bias."""
        claim = self.controls if variant.controls else self.claim
        if not claim.continuous:
            return self.dynamics.exact
        straight_last_step = variant.smoothing in ("conditional", "vibrato")
        bridged = self.method.monitoring == "bridge" and not straight_last_step
        return self.dynamics.exact and bridged and claim.bridges_exactly(self.dynamics)

    def at_start(self, values: Mapping[str, Any]) -> dict[Expr, Any]:
        """A value for each parameter, table and coordinate as a path starts, and 1 for each memory."""
        tables = {key: x for key, x in values.items() if isinstance(x, np.ndarray)}
        given = {ex.parameter(key): x for key, x in values.items() if key not in tables}
        given.update((ex.table(key), Entries(x)) for key, x in tables.items())
        initial = evaluate(self.dynamics.initial, given)
        given.update(zip(self.dynamics.coordinates, initial, strict=True))
        return given | {x: 1.0 for observer in self.claim.observers for x in observer.symbols}

    def at_time_zero(self, values: Mapping[str, Any]) -> dict[Expr, Any]:
        """The same with the time too, for formulas that read it."""
        return {**self.at_start(values), TIME: 0.0, MIDSTEP: 0.0}

    def allows(self, variant: Variant) -> bool:
        try:
            self.built(variant, coupled=False)
        except Refused:
            return False
        return True

    def built(self, variant: Variant, coupled: bool) -> tuple[Program, tuple[Channel, ...]]:
        """The variant's program and its channels. Raises Refused if it would not be valid."""
        if (variant, coupled) not in self._built:
            try:
                program = self._build(variant, coupled)
                self._built.setdefault((variant, coupled), (program, program.channels()))
            except Refused as refusal:
                self._built[variant, coupled] = str(refusal)
        found = self._built[variant, coupled]
        if isinstance(found, str):
            raise Refused(found)
        return found

    @property
    def has_density(self) -> bool:
        return self.dynamics.diffusive and not self.shape.facts.degenerate and not self.jump_adapted

    def _check(self, variant: Variant) -> None:
        """Refuse a variant whose mean would be wrong, or whose variance would have no bound."""
        dynamics, name = self.dynamics, variant.smoothing
        if self.is_adaptive:
            _check_adaptive(variant, dynamics, self.claim, self.shape)
        if name in LAST_STEP and self.jump_adapted:
            raise Refused(
                f"{name} smooths the last step, and here each path's jumps give it a last step of "
                "its own. Use auto for method.smoothing, or give payoff.fixings."
            )
        if name == "conditional" and variant.derivatives and self.shape.fixings_end_early:
            raise Refused("the last step comes after the last fixing, so smoothing it does nothing.")
        if self.interpolates and any(order > 1 for _, order in variant.derivatives):
            raise Refused("a table is linear between its points, so a sample has no second derivative.")
        if name in ("vibrato", "likelihood_ratio") and variant.derivatives and not self.has_density:
            raise Refused(f"{name} needs each step to have a smooth density, and here it has none.")
        one_level = self.method.level is not None and dynamics.step is dynamics.gaussian_step
        needs_no_levels = self.is_exact(variant) and self.method.planner == "adaptive"
        if name == "likelihood_ratio" and not (one_level or needs_no_levels):
            raise Refused(
                "the likelihood ratio's variance grows as steps shrink, so it needs an exact scheme "
                "and payoff under the adaptive planner, or Euler's scheme with method.level."
            )

    def _coupling(self, dynamics: Dynamics, claim: Claim, refinement: int) -> Coupling:
        method, moves = self.method, self.shape.needs.maturity_moves
        clock = fixed_clock(moves)
        if self.is_adaptive:  # whose steps have no draws for a bridge
            monitoring = CHANCES if method.monitoring == "bridge" else method.monitoring
            return AdaptiveCoupling(
                dynamics, claim, clock, monitoring, refinement, method.generator, moves
            )
        if self.jump_adapted and dynamics.jump_rate is not None:
            clock = jump_adapted_clock(moves, dynamics.jump_rate)
        return Coupling(dynamics, claim, clock, method.monitoring, refinement)

    def _build(self, variant: Variant, coupled: bool) -> Program:
        self._check(variant)
        dynamics, claim = self.dynamics, self.controls if variant.controls else self.claim
        if variant.plain:
            dynamics = replace(dynamics, twin=False)
            claim = self._with_hits_drawn(claim, self._bridged_barriers)
        if variant.widened:
            claim = claim.rewritten(lambda formulas: ex.rewrite(formulas, widen))
        program = self._program(dynamics, claim, variant, coupled)
        return with_derivatives(program, variant, len(claim.outputs), self.shape.moving_tables)

    def _program(self, dynamics: Dynamics, claim: Claim, variant: Variant, coupled: bool) -> Program:
        paths = self._coupling(dynamics, claim, self.method.refinement if coupled else 1)
        return SMOOTHINGS[variant.smoothing](paths)


def _check_adaptive(variant: Variant, dynamics: Dynamics, claim: Claim, shape: Shape) -> None:
    if dynamics.jump_rate is not None:
        raise Refused(
            "method.scheme adaptive does not take jumps, which set a path's steps too. Use auto."
        )
    if variant.smoothing != "none":
        raise Refused(
            f"{variant.smoothing} needs a last step that all paths share, and adaptive has none."
        )
    if variant.derivatives and any(o.knocks_out for o in claim.continuous):
        raise Refused("adaptive steps are so short at a barrier that a sample all but jumps there.")
    unseen = {"payoff.maturity", *(key for _, key in shape.moving_tables)}
    for key in unseen.intersection(key for key, _ in variant.derivatives):
        raise Refused(f"adaptive steps cannot be differentiated in {key}.")
