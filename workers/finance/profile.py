"""The profile of a built-in run: its levels, their blocks and costs, and how freely to sample."""

from __future__ import annotations

import math
from bisect import bisect_left

from workers.errors import Refused
from workers.finance.blocks import blocks_of
from workers.finance.controls import CONTROLS
from workers.finance.level_pipeline import RunSetup
from workers.finance.probe import kind_of_tails, missing_mass, probe_sizes
from workers.sampling import control_variates
from workers.sampling.antithetics import twins_of
from workers.sampling.sampler import Profile

_RUNGS_A_STEP = 4
"""So many components of an array take about as long as one step."""
_SMOOTH = ("conditional", "vibrato")
_LEAST_FINEST_LEVEL = 2
"""It takes two corrections to tell how fast they fall."""


def profile_of(setup: RunSetup) -> Profile:
    paths, recipe, method = setup.paths, setup.recipe, setup.problem.method
    blocks = blocks_of(setup)
    levels = range(len(blocks))
    exact = all(paths.is_exact(piece.variant) for piece in recipe.pieces)
    needed = method.level
    if needed is None:
        needed = paths.sketches + (0 if exact else _LEAST_FINEST_LEVEL)
    if needed not in levels:
        raise Refused("a sample would take too many steps. Lower method.level, steps or the fixings.")
    needs_no_levels = exact and method.level is None and method.planner == "adaptive"
    ends_in_truth = exact and paths.sketches > 0
    level_steps, twins = [paths.cost(level) for level in levels], len(twins_of(method))

    def level_with(steps: float) -> int:
        return max(paths.sketches + _LEAST_FINEST_LEVEL, bisect_left(level_steps, steps))

    built_in = [name for name in CONTROLS if name not in recipe.outputs]
    for_rungs = recipe.rungs // _RUNGS_A_STEP
    costs = tuple((steps * paths.walks + for_rungs) * twins for steps in level_steps)
    return Profile(
        outputs=recipe.outputs,
        arrays={name: recipe.arrays[name] for name in recipe.outputs if name in recipe.arrays},
        stated_means=control_variates.stated_means(method, recipe.outputs, built_in),
        rough_outputs=_rough_outputs(setup),
        differences=recipe.differences,
        greeks=recipe.outputs[len(paths.outputs) :],
        samples_are_plain=_are_plain(setup),
        errors=method.independent,
        costs=costs,
        blocks=blocks,
        only_level=0 if needs_no_levels and not paths.sketches else method.level,
        sketches=paths.sketches,
        trusted_level=needed if ends_in_truth else level_with(paths.trusted_steps),
        silent_level=0 if ends_in_truth else min(level_with(paths.silent_steps), levels[-1]),
        default_max_level=levels[-1] - paths.sketches,
        ends_in_truth=ends_in_truth,
        exact=exact,
        order=math.log2(method.refinement),
        pilot=1024,
        search=0 if exact and _is_closed_form(setup) else 2**20,
        patience=2**27,
        levels_at_once=4,
        negligible_cost=2**21,
        tails=kind_of_tails(setup),
        probe_costs={level: n * costs[level] for level, n in probe_sizes(setup, costs).items()},
        usual_pace=1e-8,
        compiles=True,
        needs_preparation=bool(
            method.controls
            or method.importance_shift == "auto"
            or paths.is_fitted
            or recipe.needs_baselines
        ),
        runs_inline=not paths.is_fitted,  # a fit may take seconds
        scheme=paths.scheme,
        notes=_notes(setup, blocks),
        flaw=paths.flaw(piece.variant for piece in recipe.pieces) or missing_mass(setup.problem),
        rare_event_remedy=_rare_event_remedy(setup),
    )


def _rare_event_remedy(setup: RunSetup) -> str:
    remedy = 'set method.importance_shift = "auto"'
    if setup.problem.method.importance_shift == "auto":
        remedy = "give method.importance_shift as a number, or run each output alone"
    if any("jump" in channel.name for channel in setup.tail_channels):
        remedy += " (that moves no jump: if those are the cause, price a bounded payoff and use parity)"
    return remedy


def _are_plain(setup: RunSetup) -> bool:
    method, ((price, _, _), *_) = setup.problem.method, setup.recipe.columns[setup.paths.outputs[0]]
    is_adjusted = method.antithetic or method.controls or method.importance_shift is not None
    return not is_adjusted and setup.paths.is_plain(price.variant)


def _rough_outputs(setup: RunSetup) -> frozenset[str]:
    """The outputs that may jump: a Greek, as the slope of a kink does, or a payoff that does."""
    paths, recipe = setup.paths, setup.recipe
    return frozenset(
        name
        for name in recipe.outputs
        if (paths.payoff_jumps or name not in paths.outputs)
        and any(piece.variant.smoothing not in _SMOOTH for piece, _, _ in recipe.columns[name])
    )


def _is_closed_form(setup: RunSetup) -> bool:
    """Whether a path is one Gaussian step that is integrated out, so that no draw matters."""
    paths, recipe = setup.paths, setup.recipe
    return (
        paths.rows(setup.problem.method.level or 0)["steps"] == 1
        and all(piece.variant.smoothing == "conditional" for piece in recipe.pieces)
        and all(channel.name == "brownian" for channel in recipe.channels(paths, coupled=False))
    )


def _notes(setup: RunSetup, blocks: tuple[int, ...]) -> tuple[str, ...]:
    method = setup.problem.method
    notes = [*setup.paths.notes, *dict.fromkeys(setup.recipe.notes)]
    if method.moment_matching:
        notes.append(
            f"Moment matching biases an output by about its standard deviation over the block "
            f"size, {blocks[method.level or 0]} here. That is not in the error bar."
        )
    return tuple(notes)
