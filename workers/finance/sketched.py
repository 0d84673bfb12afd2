"""The paths of an option with many fixings: level 0 is a sketch, and level 1 corrects it.

Level 1 takes the grid that holds every fixing, and any finer levels divide that as usual.
"""

from __future__ import annotations

import copy
import functools
from functools import cached_property

import numpy as np

from workers.compiler.symbolic.evaluation import evaluate
from workers.compiler.symbolic.program import Program
from workers.errors import Refused
from workers.finance.generated.blueprint import Blueprint
from workers.finance.generated.paths import GeneratedPaths
from workers.finance.level_pipeline import RunSetup
from workers.finance.paths import Paths, Variant
from workers.finance.probe import kind_of_tails
from workers.finance.problem import Problem
from workers.simulation.clocks import fixed_clock
from workers.simulation.coupling import Coupling
from workers.simulation.dynamics import Dynamics
from workers.simulation.market import Claim
from workers.simulation.sketch_grid import SketchGrid
from workers.simulation.sketches import PREFIX, projected, sketch_of, takes_a_mean
from workers.simulation.smoothing import SMOOTHINGS

_LEAST_FIXINGS = 32
_LEAST_SAVING = 8
"""A sketch pays only if the whole path has this many times its steps."""
_STEPS_IF_ROUGH = 4
"""The steps of a sketch whose bridges are not exact, so that it still follows the path."""


class SketchBlueprint(Blueprint):
    """Its uncoupled programs are the sketch's. Its coupled ones have the whole path as the fine one."""

    @cached_property
    def least_steps(self) -> int:
        is_smooth = self.dynamics.exact and takes_a_mean(self.claim)
        return 1 if is_smooth or self.is_alike_on_any_grid else _STEPS_IF_ROUGH

    @cached_property
    def is_alike_on_any_grid(self) -> bool:
        """Whether the sketch has the same mean in short steps as in long ones.

        It can then take the whole path's own steps beside it, and differs from it only where a path
        passes a barrier or an extreme between two fixings.
        """
        sketch = sketch_of(self.claim)
        assert sketch is not None
        return (
            self.dynamics.exact
            and not takes_a_mean(self.claim)
            and sketch.bridges_exactly(self.dynamics)
        )

    def _program(self, dynamics: Dynamics, claim: Claim, variant: Variant, coupled: bool) -> Program:
        follows_each_step = variant.smoothing == "likelihood_ratio" and self.is_alike_on_any_grid
        if variant.smoothing != "none" and not follows_each_step:
            raise Refused(f"{variant.smoothing} would part a sketch from its path.")
        sketch = sketch_of(claim)
        assert sketch is not None
        if variant.plain and self.is_alike_on_any_grid:
            sketch = self._with_hits_drawn(sketch, [o for o in sketch.observers if o.knocks_out])
        clock = fixed_clock(self.shape.needs.maturity_moves, PREFIX)
        coarse = SMOOTHINGS[variant.smoothing](Coupling(dynamics, sketch, clock, "bridge", 1))
        if not coupled:
            return coarse
        fine = super()._program(dynamics, claim, variant, coupled=False)
        coarse = coarse if self.is_alike_on_any_grid else projected(coarse)
        return Program(fine.loops + coarse.loops, fine.outputs + coarse.outputs)


@functools.lru_cache(200)
def _sketching(whole: Blueprint) -> SketchBlueprint:
    blueprint = SketchBlueprint(whole.model, whole.payoff, whole.method, whole.shape)
    _ = blueprint.claim  # before threads share it, or each would make symbols of its own
    return blueprint


class SketchedPaths(GeneratedPaths):
    sketches = 1

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.sketching = _sketching(self.blueprint)
        self._knocks_out = any(o.knocks_out for o in self.blueprint.claim.observers)
        steps = max(self._default_steps(), self.sketching.least_steps)
        self.sketch_grid = SketchGrid.of(self.grid, self.schedule.changes, steps)

    def on(self, level: int) -> Paths:
        if level > self.sketches:
            return self
        own = copy.copy(self)
        own.blueprint = self.sketching
        return own

    def cost(self, level: int) -> float:
        return super().cost(level - 1) if level else float(self.sketch_grid.steps)

    def rows(self, level: int) -> dict[str, int]:
        rows, steps = super().rows(max(level - 1, 0)), self.sketch_grid.steps
        if not level:
            return rows | dict.fromkeys(("steps", PREFIX + "steps", "longest"), steps)
        return rows | {
            PREFIX + "steps": self.grid.steps if self.sketching.is_alike_on_any_grid else steps
        }

    def tables(self, level: int) -> dict[str, np.ndarray]:
        grid = self.sketch_grid
        if not level:
            return grid.grid.tables(1) | grid.tables()
        if level > self.sketches:
            return super().tables(level - 1)
        if self.sketching.is_alike_on_any_grid:
            return super().tables(0) | grid.tables_in_short_steps()
        return super().tables(0) | grid.tables() | grid.projection()

    def is_plain(self, variant: Variant) -> bool:
        return super().is_plain(variant) and not self._knocks_out

    def plain_variant(self, jointly: bool) -> Variant:
        return Variant(plain=super().plain_variant(jointly).plain or self._knocks_out)


def with_any_sketch(setup: RunSetup) -> Paths:
    """The run's paths, with a sketch for level 0 where one is valid and pays."""
    if not (_method_allows(setup) and _paths_allow(setup)):
        return setup.paths
    sketched = SketchedPaths(setup.problem)
    is_short = sketched.sketch_grid.steps * _LEAST_SAVING <= sketched.grid.steps
    # Sobol points already give the long steps their best dimensions, which leaves a projection no gain.
    adds_to_points = sketched.sketching.is_alike_on_any_grid or not setup.problem.method.is_quasi
    variants = (piece.variant for piece in setup.recipe.pieces)
    if is_short and adds_to_points and all(map(sketched.sketching.allows, variants)):
        return sketched
    return setup.paths


def _method_allows(setup: RunSetup) -> bool:
    """Whether the user has left the levels to us.

    Only level 0 has its tails probed, so they are usual.
    """
    method = setup.problem.method
    return (
        setup.problem.definition > 2
        and (method.level, method.steps) == (None, None)
        and method.planner == "adaptive"
        and method.scheme in ("auto", "exact")
        and not (method.calibration or method.moment_matching)
        and kind_of_tails(setup) == "usual"
    )


def _paths_allow(setup: RunSetup) -> bool:
    """Whether Brownian motions alone drive many fixings, from a start within any barrier."""
    paths = setup.paths
    if type(paths) is not GeneratedPaths or len(paths.schedule.fixings) < _LEAST_FIXINGS:
        return False
    if (sketch := sketch_of(paths.blueprint.claim)) is None:
        return False
    gaps = [y for o in sketch.observers if o.knocks_out and (y := o.between_fixings) is not None]
    start = paths.blueprint.at_time_zero(paths.values)
    is_brownian = all(c.name == "brownian" for c in setup.recipe.channels(paths, coupled=False))
    return is_brownian and all(gap > 0 for gap in evaluate(gaps, start))
