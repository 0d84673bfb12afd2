"""Milstein's scheme with Lévy areas, which has strong order 1 whether the noise commutes or not.

With u ^ v for the matrix u_j v_k - u_k v_j, a step's areas are A = S + H ^ dW. The bridge's own areas S
and its means H are independent of dW. They come from p terms of its Fourier series (Kloeden, Platen and
Wright, 1992), and normals that give the rest its exact covariance (Wiktorsson, 2001; Mrongowius and
Rößler, 2022). Coarse steps join them by Chen's relation.

So a coarse step's areas have the first three cumulants of the level below. With 16 terms to a path, the
fourth of all a path's areas is out by under 1e-6 maturity^4, and a wave cos(u A) by under 4e-6. That
bounds what fails to telescope.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import combinations

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ZERO, Expr, Vector, select, sqrt, substitute, total
from workers.compiler.symbolic.program import Channel, Loop, Write, repeat
from workers.errors import Refused
from workers.simulation.dynamics import Dynamics, Noise, Tick, increments
from workers.simulation.schemes import milstein
from workers.simulation.schemes.sde import Sde, discretise, stepper

MOST_MOTIONS = 8
"""The work of a step grows with the square of their number."""
TERMS = "area terms"
"""The integer parameter that counts the terms of all a path's steps."""
_TERMS_A_PATH = 16
_TERMS_A_STEP, _HALVINGS = ex.parameter("terms a step", "int"), ex.parameter("term halvings", "int")


def _wedge(u: Vector, v: Vector) -> Vector:
    return tuple(u[j] * v[k] - u[k] * v[j] for j, k in combinations(range(len(u)), 2))


def _rows(steps: int, longest: float) -> dict[str, int]:
    """A short step needs no term at all."""
    halvings = max(math.ceil(math.log2(_TERMS_A_PATH * longest) - 1e-9), -1)
    terms = 1 << halvings if halvings >= 0 else 0
    return {TERMS: steps * terms, _TERMS_A_STEP.data: terms, _HALVINGS.data: max(halvings, 0)}


class _Bridges:
    """Draws and joins S and H.

    A step's noise has them twice: as they are, and as `unbent` gives them.
    """

    def __init__(self, motions: int) -> None:
        self.motions, self.pairs = motions, motions * (motions - 1) // 2
        self._sums = [Channel("area series", k, "written") for k in range(self.pairs + motions)]

    def series(self) -> Loop:
        """Writes, for each step, the sums over k of xi_k ^ eta_k / k and of xi_k / k."""
        writes: list[Write] = []

        def body(index: Expr, sums: Vector) -> Vector:
            k = ex.to_float(index & (_TERMS_A_STEP - 1)) + 1
            xi, eta = (
                tuple(Channel(name, j, rows=TERMS)[index] for j in range(self.motions))
                for name in ("area cosine", "area sine")
            )
            pairs = zip(sums, (*_wedge(xi, eta), *xi), strict=True)
            sums = tuple(select(k > 1, so_far, 0) + term * (1 / k) for so_far, term in pairs)
            writes.extend(
                Write(c, index >> _HALVINGS, x) for c, x in zip(self._sums, sums, strict=True)
            )
            return sums

        loop, _ = repeat(ex.parameter(TERMS, "int"), [ZERO] * len(self._sums), body)
        return replace(loop, writes=tuple(writes))

    def noise(self, _: Vector, tick: Tick) -> Noise:
        rest = ex.constant(math.pi**2 / 6)  # the sum of 1 / k^2 beyond a step's terms
        for k in range(1, _TERMS_A_PATH + 1):
            rest -= select(ex.to_float(_TERMS_A_STEP) < k, 0, 1 / k**2)
        own = []
        for k, channel in enumerate(self._sums):
            variance, scale = (2 * rest, tick.h) if k < self.pairs else (rest, sqrt(2 * tick.h))
            whole = channel[tick.row] + sqrt(variance) * Channel("area rest", k)[tick.row]
            own.append(whole * (scale / (2 * math.pi)))
        return Noise(increments(self.motions, tick), (*own, *own))

    def _joined(self, first: Vector, second: Vector, bend: Vector) -> Vector:
        """Chen's relation, where the halves' increments are dW / 2 + bend and dW / 2 - bend."""
        n = self.pairs
        gap = tuple(a - b for a, b in zip(first[n:], second[n:], strict=True))
        areas = (a + b + c for a, b, c in zip(first[:n], second[:n], _wedge(gap, bend), strict=True))
        return *areas, *((a + b + d) / 2 for a, b, d in zip(first[n:], second[n:], bend, strict=True))

    def merge(self, first: Noise, second: Noise, tick: Tick) -> tuple[Noise, Vector]:
        size, pairs = len(self._sums), list(zip(first.dw, second.dw, strict=True))
        bend = tuple((a - b) / 2 for a, b in pairs)
        other = tuple(sqrt(tick.h / 2) * Channel("area bend", j)[tick.row] for j in range(self.motions))
        true = self._joined(first.more[:size], second.more[:size], bend)
        unbent = self._joined(first.more[size:], second.more[size:], other)
        return Noise(tuple(a + b for a, b in pairs), true + unbent), bend

    def unbent(self, noise: Noise) -> Noise:
        return Noise(noise.dw, noise.more[len(self._sums) :] * 2)

    def areas(self, noise: Noise) -> Vector:
        own, means = noise.more[: self.pairs], noise.more[self.pairs : len(self._sums)]
        return tuple(a + b for a, b in zip(own, _wedge(means, noise.dw), strict=True))


def dynamics(sde: Sde) -> Dynamics:
    if milstein.commutes(sde):
        return milstein.dynamics(sde)
    if (motions := len(sde.root)) > MOST_MOTIONS:
        raise Refused(
            f"method.scheme milstein_areas takes up to {MOST_MOTIONS} Brownian motions, and here are "
            f"{motions}. Use antithetic_milstein."
        )
    bridges, pairs = _Bridges(motions), list(combinations(range(motions), 2))
    areas = tuple(ex.symbol("area") for _ in pairs)
    correlated = [ex.dot(_wedge(sde.root[j], sde.root[k]), areas) for j, k in pairs]

    def rule(sde: Sde, h: Expr, dw: Vector) -> Vector:
        return tuple(
            x
            + total(
                (sde.along(j, b[k]) - sde.along(k, b[j])) * a
                for (j, k), a in zip(pairs, correlated, strict=True)
            )
            for x, b in zip(milstein.milstein(sde, h, dw), sde.diffusion, strict=True)
        )

    with_symbols = stepper(sde, rule)

    def step(state: Vector, tick: Tick, noise: Noise) -> Vector:
        return substitute(
            with_symbols(state, tick, noise), dict(zip(areas, bridges.areas(noise), strict=True))
        )

    return replace(
        discretise(sde, "milstein_areas", milstein.milstein),
        noise=bridges.noise,
        step=step,
        merge=bridges.merge,
        unbent=bridges.unbent,
        prelude=(bridges.series(),),
        prelude_rows=_rows,
        sharpness=2,
    )
