"""Which kind of paths a problem needs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from workers.finance.exercise.paths import ExercisePaths
from workers.finance.generated.paths import GeneratedPaths
from workers.finance.libor.paths import LiborPaths
from workers.finance.models.libor import Libor
from workers.finance.paths import Paths
from workers.finance.payoffs.early_exercise import EarlyExercise
from workers.finance.payoffs.script import Script
from workers.finance.problem import Problem
from workers.finance.scripted import ScriptPaths


def paths_for(problem: Problem, prepared: Mapping[str, Any]) -> Paths:
    if isinstance(problem.model, Libor):
        return LiborPaths(problem)
    if isinstance(problem.payoff, EarlyExercise):
        return ExercisePaths(problem, prepared)
    return ScriptPaths(problem) if isinstance(problem.payoff, Script) else GeneratedPaths(problem)
