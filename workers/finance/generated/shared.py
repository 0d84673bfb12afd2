"""Keeps blueprints, so that all runs of one shape share their programs."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from typing import Any

from workers.finance.generated.blueprint import Blueprint, Shape
from workers.finance.market_greeks import entry_values, slope_name, slopes
from workers.finance.models.base import Needs
from workers.finance.parameters import split, symbolic
from workers.finance.problem import Problem

_KEPT_BLUEPRINTS = 200

_blueprints: dict[Hashable, Blueprint] = {}
_lock = threading.Lock()


def shared_blueprint(
    kind: type[Blueprint], problem: Problem, scheduled: bool
) -> tuple[Blueprint, dict[str, Any]]:
    """The blueprint of all runs of this problem's shape, and the problem's numbers by dotted key."""
    model, payoff, method = problem.model, problem.payoff, problem.method
    differentiated = problem.differentiated
    second_order = any(greek.order == 2 for greek in problem.requested_greeks())
    needs = Needs(method.scheme, differentiated, second_order, scheduled, tames=problem.definition > 1)
    model_shape, model_numbers = split(model, "model")
    moving = slopes(problem, model_numbers)
    shape = Shape(model.facts(), needs, payoff.schedule().fixings_end_early, tuple(moving))
    payoff_shape, payoff_numbers = split(payoff, "payoff", differentiated)
    key = model_shape, payoff_shape, split(method, "method")[0], shape
    with _lock:
        if key not in _blueprints:
            if len(_blueprints) > _KEPT_BLUEPRINTS:
                del _blueprints[next(iter(_blueprints))]
            _blueprints[key] = kind(
                symbolic(model, "model"), symbolic(payoff, "payoff", differentiated), method, shape
            )
        blueprint = _blueprints[key]
        # Built under the lock, or two threads would each make symbols of their own.
        _ = blueprint.claim, blueprint.controls
    for_greeks = {slope_name(*at): x for at, x in moving.items()} | entry_values(problem)
    return blueprint, model_numbers | payoff_numbers | model.derived() | payoff.derived() | for_greeks
