"""Milstein's scheme for equations on which its plain steps overflow or leave a formula's domain.

Three things are done, each only where the formulas call for it. None changes the limit as steps shrink.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import push
from workers.compiler.symbolic.expression import ONE, ZERO, Expr, Vector
from workers.compiler.symbolic.matrices import times
from workers.simulation.dynamics import Dynamics
from workers.simulation.schemes import milstein
from workers.simulation.schemes.sde import Rule, Sde, euler, stepper

_BOUNDED = ("sin", "cos", "tanh", "normal_cdf", "entry", "floor")
_SINGULAR_AT_ZERO = ("log", "sqrt", "power")
_FACTOR_OF: dict[str, list[tuple[int, ...]]] = {
    "mul": [(0,), (1,)],
    "div": [(0,)],
    "neg": [(0,)],
    "add": [(0, 1)],
    "sub": [(0, 1)],
    "switch": [(1, 2)],
}
"""For each operation, the sets of arguments whose common factor is a factor of its result."""
_DEEPEST_FALL = 50
"""Coefficients read a logarithm as at most this far below its start, so that they stay finite."""


def dynamics(sde: Sde) -> Dynamics:
    return recast(sde, _damped_if_steep)


def _damped_if_steep(sde: Sde) -> Dynamics:
    found, slopes = milstein.dynamics(sde), [push(sde.drift, {x: ONE}) for x in sde.states]
    if not _may_grow([slope for column in slopes for slope in column], sde.states):
        return found
    step, gaussian = (stepper(sde, _damped(rule, slopes)) for rule in (milstein.milstein, euler))
    return replace(found, step=step, gaussian_step=gaussian, tamed=True)


def recast(sde: Sde, scheme: Callable[[Sde], Dynamics]) -> Dynamics:
    """A scheme's dynamics for the equation with logarithms and guards."""
    logged = [x for i, x in enumerate(sde.states) if _needs_logarithm(sde, i)]
    found = scheme(_in_logarithms(sde, logged).rewritten(partial(_guarded, sde.states)))
    values = [ex.exp(x) if x in logged else x for x in sde.states]
    states = {x.data: value for x, value in zip(sde.states, values, strict=True)}
    return replace(found, states=states, assets=tuple(values[: sde.assets]))


def _may_grow(formulas: list[Expr], states: Vector) -> bool:
    """Whether the formulas read a state other than through a condition or a bounded function."""

    def is_bounded(x: Expr) -> bool:
        is_a_choice_of_numbers = x.op == "switch" and all(y.op == "constant" for y in x.args[1:])
        return x.op in _BOUNDED or x.kind == "bool" or is_a_choice_of_numbers

    return not set(states).isdisjoint(ex.walk(formulas, is_bounded))


# Logarithms keep a state positive.


def _over(formula: Expr, x: Expr) -> Expr | None:
    """The formula divided by x, if x is a factor of each of its terms."""
    if formula is x or formula is ZERO:
        return ONE if formula is x else ZERO
    args = formula.args
    if formula.op == "power" and args[0] is x and args[1].op == "constant" and args[1].data > 1:
        return ex.power(x, args[1] - 1)
    for places in _FACTOR_OF.get(formula.op, []):
        divided = {i: found for i in places if (found := _over(args[i], x)) is not None}
        if len(divided) == len(places):
            return ex.rebuild(formula, [divided.get(i, arg) for i, arg in enumerate(args)])
    return None


def _rates(sde: Sde, i: int) -> list[Expr] | None:
    """A state's drift and diffusions over the state, if they keep it from crossing zero.

    They do if it is a factor of them all, or of the diffusions while the drift has a pole at zero.
    """
    x, drift = sde.states[i], sde.drift[i]
    rates = [_over(formula, x) for formula in (drift, *sde.diffusion[i])]
    if rates[0] is None and _has_pole(drift, x):
        rates[0] = drift / x
    found = [rate for rate in rates if rate is not None]
    return found if len(found) == len(rates) else None


def _has_pole(formula: Expr, x: Expr) -> bool:
    divisors = (y.args[1] for y in ex.walk([formula]) if y.op == "div")
    return any(_over(divisor, x) is not None for divisor in divisors)


def _needs_logarithm(sde: Sde, i: int) -> bool:
    """Whether a state stays positive in truth, and a formula fails if a step makes it negative."""
    x = sde.states[i]
    if x.data in sde.not_positive or _rates(sde, i) is None:
        return False
    singular = (y.args[0] for y in ex.walk(sde.coefficients) if y.op in _SINGULAR_AT_ZERO)
    return ex.depends(singular, [x]) or _has_pole(sde.drift[i], x)


def _in_logarithms(sde: Sde, logged: list[Expr]) -> Sde:
    """The equation by Itô's lemma, with these states' symbols now standing for their logarithms."""
    initial, drift, diffusion = list(sde.initial), list(sde.drift), list(sde.diffusion)
    values = {}
    for i, x in enumerate(sde.states):
        if x in logged:
            a, *b = _rates(sde, i) or []
            initial[i] = ex.log(initial[i])
            drift[i], diffusion[i] = a - ex.dot(b, times(sde.correlation, b)) / 2, tuple(b)
            floor = ex.select(x > initial[i] - _DEEPEST_FALL, x, initial[i] - _DEEPEST_FALL)
            values[x] = ex.exp(floor)
    changed = replace(sde, initial=tuple(initial), drift=tuple(drift), diffusion=tuple(diffusion))
    return changed.rewritten(lambda formulas: ex.substitute(formulas, values))


# Guards let a state overshoot zero and come back, as in the full truncation of Lord et al. (2010).


def _guarded(states: Vector, formulas: Vector) -> Vector:
    """The formulas with a root of a negative number taken as 0."""

    def rule(x: Expr) -> Expr:
        if x.op not in ("sqrt", "power") or not ex.depends(x.args[:1], states):
            return x
        base, exponent = x.args[0], x.args[-1]
        if base.op in ("exp", "abs") or (base.op == "max" and ZERO in base.args):
            return x
        if x.op == "sqrt":
            return ex.sqrt(ex.maximum(base, 0))
        is_negative = exponent.op == "constant" and exponent.data < 0
        # An exponent that is a parameter may be whole, so only a power that fails is replaced.
        return x if is_negative else ex.select(ex.equal(x, x), x, 0)

    return ex.rewrite(formulas, rule)


# Damping stops a steep drift from throwing a state further out than it was.


def _damped(rule: Rule, slopes: list[Vector]) -> Rule:
    """The rule with its move scaled down where the drift's slope J exceeds 2 / h.

    This is taming (Hutzenthaler, Jentzen and Kloeden, 2012), but by the slope instead of the drift's
    size, so that it has no unit. The factor is (1 + (J h / 2)^4)^(-1/4), which is 1 - O(h^4).
    """
    indices = range(len(slopes))
    turns = [slopes[i][j] * slopes[j][i] for i in indices for j in indices]
    steepness = ex.dot(turns, turns)

    def step(sde: Sde, h: Expr, dw: Vector) -> Vector:
        factor = 1 / ex.sqrt(ex.sqrt(1 + (h / 2) ** 4 * steepness))
        return tuple(x + (y - x) * factor for x, y in zip(sde.states, rule(sde, h, dw), strict=True))

    return step
