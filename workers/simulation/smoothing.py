"""Smoothings: the ways in which coupled paths become a program, most of which soften a payoff's jump.

Those that change the measure freeze the point that they sample. Differentiating the program then
differentiates the density instead, which gives likelihood-ratio and vibrato Greeks of any order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import derivative
from workers.compiler.symbolic.expression import ZERO, Expr, Matrix, Vector, dot, frozen, substitute
from workers.compiler.symbolic.matrices import cholesky, solve, times
from workers.compiler.symbolic.program import Channel, Loop, Program, repeat
from workers.errors import Refused
from workers.simulation.closed_forms import NoClosedForm, expectation
from workers.simulation.coupling import Coupling, Move
from workers.simulation.dynamics import brownian
from workers.simulation.pinning import PinnedCoupling

_INNER = ex.parameter("inner", "int")


def unsmoothed(paths: Coupling) -> Program:
    """The payoff as it is written, at the end of each path."""
    loops, states = paths.run(paths.coarse_steps)
    return Program(loops, paths.outputs([paths.payoffs(state) for state in states], states))


def _last_normals(paths: Coupling, move: Move) -> Vector:
    return tuple(brownian(k)[move.rows[-1]] for k in range(paths.dynamics.factors))


def _gaussian_end(paths: Coupling, move: Move, z: Vector) -> Vector:
    """Where a Gaussian step ends, with z for the normals of its last fine step."""
    end = paths.dynamics.gaussian_step(paths.position(move.state), move.tick, move.noise)
    return substitute(end, dict(zip(_last_normals(paths, move), z, strict=True)))


def _payoffs_at(paths: Coupling, move: Move, end: Vector) -> Vector:
    # A straight last step errs by O(h), as the path does, and has the same law on every level.
    return paths.payoffs(paths.arrive(move, end, "plain"))


def _before_last(paths: Coupling) -> tuple[Program, list[Move], list[Vector], Vector]:
    """The loops up to the last moves, those moves, their mean ends, and symbols for their normals."""
    loops, states = paths.run(paths.coarse_steps - 1)
    moves = paths.last_moves(paths.coarse_steps - 1, states)
    z = tuple(ex.symbol("z") for _ in range(paths.dynamics.factors))
    means = [_gaussian_end(paths, move, (ZERO,) * len(z)) for move in moves]
    return Program(loops, ()), moves, means, z


def conditional(paths: Coupling) -> Program:
    """The expectation over the last fine step, in closed form (Giles, lectures I, p. 16)."""
    start, moves, means, z = _before_last(paths)
    try:
        values = [
            tuple(expectation(x, z) for x in _payoffs_at(paths, m, _gaussian_end(paths, m, z)))
            for m in moves
        ]
    except NoClosedForm:
        raise Refused(
            "this payoff has no closed-form expectation over the last step. Use vibrato, "
            "splitting or auto for method.smoothing."
        ) from None
    return replace(start, outputs=paths.outputs(values, means))


def _averaged(start: Program, size: int, terms: Callable[[Expr], Sequence[Expr]]) -> Program:
    """A program that outputs the means of `terms` over the inner samples."""
    loop, totals = repeat(
        _INNER, [ZERO] * size, lambda i, sums: [s + x for s, x in zip(sums, terms(i), strict=True)]
    )
    return Program((*start.loops, loop), tuple(x / ex.to_float(_INNER) for x in totals))


def _inner_normals(count: int, row: Expr) -> Vector:
    return tuple(Channel("inner", k, rows="inner")[row] for k in range(count))


def splitting(paths: Coupling) -> Program:
    """The last fine step taken many times over, by the scheme itself."""
    start, moves, _, z = _before_last(paths)

    def terms(row: Expr) -> Vector:
        states = [
            substitute(
                paths.advance(move),
                dict(zip(_last_normals(paths, move), _inner_normals(len(z), row), strict=True)),
            )
            for move in moves
        ]
        return paths.outputs([paths.payoffs(state) for state in states], states)

    return _averaged(start, len(paths.claim.outputs) * min(2, len(moves)), terms)


@dataclass(frozen=True)
class _Normal:
    """The law of some coordinates at the end of a step. The others are at their means."""

    mean: Vector
    noisy: list[int]
    root: Matrix

    @classmethod
    def of(cls, end: Vector, z: Vector, wanted: Sequence[bool]) -> _Normal:
        loading = [[derivative(x, zk) for zk in z] for x in end]
        noisy = [i for i, row in enumerate(loading) if wanted[i] and set(row) != {ZERO}]
        covariance = tuple(
            tuple(dot(loading[i], loading[j]) + (1e-60 if i == j else 0) for j in noisy) for i in noisy
        )
        return cls(substitute(end, dict.fromkeys(z, ZERO)), noisy, cholesky(covariance, 1e-12))

    def moved(self, to: Sequence[Expr]) -> Vector:
        new = dict(zip(self.noisy, to, strict=True))
        return tuple(new.get(i, x) for i, x in enumerate(self.mean))

    def point(self, z: Vector) -> Vector:
        steps = times(self.root, z)
        return tuple(frozen(self.mean[i] + d) for i, d in zip(self.noisy, steps, strict=True))

    def log_density(self, point: Sequence[Expr]) -> Expr:
        z = solve(self.root, [x - self.mean[i] for i, x in zip(self.noisy, point, strict=True)])
        return -dot(z, z) / 2 - ex.total(ex.log(row[i]) for i, row in enumerate(self.root))


def vibrato(paths: Coupling) -> Program:
    """A change of measure on the last step (Giles, Multilevel Monte Carlo for discontinuous payoffs).

    Fine and coarse see the same points, drawn from both their laws and weighted by each law's share
    of the density, so no weight exceeds 1 and their difference is O(sqrt(h)).
    """
    start, moves, means, z = _before_last(paths)
    coordinates = paths.dynamics.coordinates
    trial = _payoffs_at(paths, moves[0], coordinates)
    wanted = [ex.depends(trial, [x]) for x in coordinates]
    laws = [_Normal.of(_gaussian_end(paths, move, z), z, wanted) for move in moves]
    if len(laws[0].noisy) > len(z):
        raise Refused(
            "the payoff reads more states than there are Brownian motions, so the last step has no "
            "density for vibrato. Use splitting or auto for method.smoothing."
        )

    def terms(row: Expr) -> Vector:
        normals = _inner_normals(len(laws[0].noisy), row)
        values = []
        for i, (move, law) in enumerate(zip(moves, laws, strict=True)):
            pair = laws[i - i % 2 : i - i % 2 + 2]
            centre = _payoffs_at(paths, move, tuple(map(frozen, law.mean)))
            sums = centre = tuple(map(frozen, centre))
            for source in pair:
                for point in map(source.point, (normals, tuple(-x for x in normals))):
                    own = frozen(source.log_density(point))
                    shares = ex.total(frozen(ex.exp(p.log_density(point) - own)) for p in pair)
                    weight = ex.exp(law.log_density(point) - own) / (2 * shares)
                    found = zip(sums, _payoffs_at(paths, move, law.moved(point)), centre, strict=True)
                    sums = tuple(s + (f - c) * weight for s, f, c in found)
            values.append(sums)
        return paths.outputs(values, means)

    return _averaged(start, len(paths.claim.outputs) * min(2, len(moves)), terms)


def likelihood_ratio(paths: Coupling) -> Program:
    """Weights a path by the density of all its steps (Giles, lectures II, pp. 20 to 29)."""
    sides = [_weighted_path(replace(paths, refinement=1), 0)]
    sides += [_weighted_path(paths, 1)] if paths.refinement > 1 else []
    loops, values, states = zip(*sides, strict=True)
    return Program(
        (*paths.clock.prelude, *paths.dynamics.prelude, *loops), paths.outputs(values, states)
    )


def _weighted_path(paths: Coupling, side: int) -> tuple[Loop, Vector, Vector]:
    z = tuple(ex.symbol("z") for _ in range(paths.dynamics.factors))

    def body(index: Expr, carried: Vector) -> Vector:
        move = paths.last_moves(index, [carried[1:]] * 2)[side]
        end = _gaussian_end(paths, move, z)
        if side:  # the density of the whole coarse increment
            noise = replace(move.noise, dw=tuple(ex.sqrt(move.tick.h) * x for x in z))
            end = paths.dynamics.gaussian_step(paths.position(move.state), move.tick, noise)
        law = _Normal.of(end, z, [True] * len(end))
        if len(law.noisy) > len(z):
            raise Refused("there are more states than Brownian motions, so a step has no density.")
        taken = _gaussian_end(paths, move, _last_normals(paths, move))
        point = [frozen(taken[i]) for i in law.noisy]
        density = law.log_density(point)
        whole = replace(move, rows=move.rows[:1], bends=())  # a bend would not be frozen
        return carried[0] + (density - frozen(density)), *paths.arrive(whole, law.moved(point))

    # With the first step outside the loop, every point in it is plainly frozen.
    first = body(ex.constant(0, "int"), (ZERO, *paths.initial()))
    loop, final = repeat(paths.coarse_steps - 1, first, lambda i, carried: body(i + 1, carried))
    return loop, tuple(x * ex.exp(final[0]) for x in paths.payoffs(final[1:])), final[1:]


SMOOTHINGS: dict[str, Callable[[Coupling], Program]] = {
    "none": unsmoothed,
    "conditional": conditional,
    "vibrato": vibrato,
    "splitting": splitting,
    "likelihood_ratio": likelihood_ratio,
    "pinned near conditions": lambda paths: unsmoothed(PinnedCoupling.of(paths, everywhere=False)),
    "pinned on dates": lambda paths: unsmoothed(PinnedCoupling.of(paths, everywhere=True)),
}

LAST_STEP = ("conditional", "vibrato", "splitting")
"""The smoothings that act on the last step, best first."""
PINNED = ("pinned near conditions", "pinned on dates")
"""Those that give the first derivatives of a script with conditions, best first."""
