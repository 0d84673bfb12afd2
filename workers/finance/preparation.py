"""The pilots that come before a built-in run's samples: for baselines, a shift and controls."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from workers import matrices
from workers.errors import Refused
from workers.finance.blocks import block_for_steps
from workers.finance.controls import CONTROLS
from workers.finance.ladders import check_size, combination, size_of
from workers.finance.level_pipeline import LevelPipeline, RunSetup
from workers.finance.problem import Problem
from workers.sampling import control_variates
from workers.sampling.antithetics import twins_of
from workers.sampling.importance import find_shift
from workers.sampling.sampler import Profile
from workers.streams.address import Purpose

_LARGEST_BLOCK = 1024
_BASELINE_SAMPLES = 256
_ROUNDING = 1e-11
_TRIAL_SAMPLES = 2048
"""The samples with which each candidate for the shift is tried."""
_SHIFT_LEVEL = 2
"""The level on which the shift of a multilevel run is found: cheap, yet with the shape of a path."""
_MOST_CONTROLLED_RUNGS = 2000
"""Each component has a regression of its own, whose pilots are all held at once: up to 1 GB."""


def _pilot(setup: RunSetup, level: int, coupled: bool, block: int) -> LevelPipeline:
    block = min(block, _LARGEST_BLOCK)
    return LevelPipeline(setup, level, Purpose.PILOT, coupled, block, list(setup.recipe.columns))


def fit_baselines(setup: RunSetup, profile: Profile) -> dict[str, Any]:
    """Estimate the mean of each output, if Greeks weight it. Only their variance depends on that."""
    if not setup.recipe.needs_baselines:
        return {}
    level = profile.only_level or 0
    pilot = _pilot(setup, level, False, profile.blocks[level])
    blocks = range(math.ceil(_BASELINE_SAMPLES / pilot.block))
    values = pilot.finite_values(blocks)
    means = [matrices.mean(values[name][0].ravel()).item() for name in setup.paths.outputs]
    return {"baselines": means, "cost": len(blocks) * pilot.block * setup.paths.cost(level)}


def fit_shift(setup: RunSetup, profile: Profile) -> dict[str, Any]:
    """Find the drift of each Brownian motion that suits the first output, if that is asked for."""
    problem, motions = setup.problem, setup.motions
    if problem.method.importance_shift != "auto" or not motions:
        return {}
    level = _SHIFT_LEVEL if profile.only_level is None else profile.only_level
    root = np.sqrt(setup.paths.tables(level)["step"])
    span = math.sqrt((root * root).sum())
    unpaired = replace(problem, method=problem.method.model_copy(update={"antithetic": False}))
    drawn = 0

    def trial(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal drawn
        shifted = replace(setup, problem=unpaired, shift=(shift / span).tolist())
        pilot = _pilot(shifted, level, False, profile.blocks[level])
        values, ends = [], np.zeros((motions, _TRIAL_SAMPLES // pilot.block, pilot.block))
        for i in range(ends.shape[1]):
            index = drawn // pilot.block + i
            fine = pilot.finite_values(range(index, index + 1))[profile.outputs[0]][0]
            # For an array, the shift lowers the sum of its components' second moments.
            squares = np.square(fine).reshape(-1, pilot.block)
            values.append(np.sqrt(squares.sum(axis=0)) if fine.ndim > 1 else fine)
            for channel, draws in pilot.draws.items():
                if channel.name == "brownian":
                    ends[channel.number, i] = (draws * root[:, None]).sum(axis=0) / span
        drawn += _TRIAL_SAMPLES
        return np.concatenate(values), ends.reshape(motions, -1)

    shift = find_shift(trial, motions) / span
    return {"shift": shift.tolist(), "cost": drawn * setup.paths.cost(level)}


def check_controls(setup: RunSetup, profile: Profile) -> None:
    """Refuse, before any work, a control whose mean is not known, or too many rungs to fit."""
    for name in profile.stated_means.keys() & profile.arrays.keys():
        raise Refused(
            f"method.controls: {name} lies along a ladder, and a stated mean is one number. Give that "
            "output a parameter of its own."
        )
    if setup.problem.method.controls:
        arrays = (setup.recipe.ladders.get(name, {}) for name in profile.arrays)
        check_size(arrays, _MOST_CONTROLLED_RUNGS, " with method.controls")
        if setup.recipe.rungs > _MOST_CONTROLLED_RUNGS:
            raise Refused(
                f"method.controls serves up to {_MOST_CONTROLLED_RUNGS:,} Greeks of market data, and "
                f"here are {setup.recipe.rungs:,}. Remove it."
            )
    _control_means(setup, {})


def _control_means(setup: RunSetup, rungs: Mapping[str, float]) -> dict[str, float]:
    """The mean of each built-in control's column on these rungs. Raises Refused if it is unknown."""
    problem, values = setup.problem, {**setup.paths.values, **rungs}
    for key, rung in rungs.items():
        problem = problem.with_number(key, rung)

    def mean(name: str, problem: Problem) -> float:
        return CONTROLS[name].mean(problem.model, problem.payoff)

    means = {}
    for column, (name, key) in setup.recipe.control_keys.items():
        means[column] = mean(name, problem)
        if key:
            value = values[key]
            h = 1e-5 * max(abs(value), 0.01)  # which balances truncation against rounding
            try:
                up, down = (mean(name, problem.with_number(key, value + d)) for d in (h, -h))
                means[column] = (up - down) / (2 * h)
            except ValueError:  # on a bound of the parameter, the derivative is no control
                del means[column]
    return means


def _mere_rounding(setup: RunSetup, pilot: Mapping[str, np.ndarray]) -> list[str]:
    """The controls' derivatives that are 0 but for rounding, as a discounted asset's is in the rate.

    A regression would give such noise a huge coefficient, and its mean would then swamp the output.
    """
    keys = setup.recipe.control_keys
    sizes = {name: np.abs(pilot[column]).max() for column, (name, key) in keys.items() if not key}
    return [
        column
        for column, (name, key) in keys.items()
        if key
        and 0
        < np.abs(pilot[column]).max() * max(abs(setup.paths.values[key]), 1)
        < _ROUNDING * sizes[name]
    ]


def fit_controls(setup: RunSetup, profile: Profile) -> dict[str, Any]:
    """Fit the coefficients of the controls, if there are any.

    Where the tails are far, a plain pilot would miss most of a control's variance, and so give it a
    coefficient that brings that variance into the output.

    The pilots are sized as if there were no ladder, so each rung gets the coefficients of its own run.
    """
    method, spent = setup.problem.method, []

    @functools.cache
    def values(level: int, samples: int) -> control_variates.PilotSample:
        pilot = _pilot(setup, level, method.is_coupled(level), block_for_steps(setup, level))
        blocks = range(math.ceil(samples / pilot.block))
        if profile.tails == "far" and profile.probe_costs:
            pulled, weights = pilot.pulled_values(blocks, slice(None))
            spent.append(profile.costs[level] * len(weights))
            return control_variates.PilotSample(pilot.by_column(pulled), weights)
        spent.append(profile.costs[level] * (len(blocks) * pilot.block))
        return control_variates.PilotSample(pilot.finite_values(blocks))

    means: dict[str, Any] = profile.stated_means | _control_means(setup, {})
    laddered = [column for column in means if column in setup.recipe.arrays]
    if laddered:  # which all lie along the strike
        ladders = setup.recipe.ladders[laddered[0]]
        each = [_control_means(setup, combination(ladders, i)) for i in range(size_of(ladders))]
        means |= {column: [own[column] for own in each] for column in laddered}
    if not means:
        return {}
    costs = tuple(
        setup.paths.cost(level) * len(twins_of(method)) for level in range(len(profile.costs))
    )
    by_steps = replace(profile, costs=costs)
    first_pilot = values(*next(iter(control_variates.pilot_sizes(by_steps, len(means)).items())))
    for column in _mere_rounding(setup, first_pilot.values):
        means.pop(column, None)
    fitted = control_variates.fit_each_component(values, by_steps, means)
    return fitted | {"cost": sum(spent)}
