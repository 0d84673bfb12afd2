"""Draws that take a loop: Poisson counts and gamma variates, for all lanes at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from workers.compiler.native import coefficients
from workers.compiler.native.elementary import log_of_positive
from workers.compiler.native.programs import OFFSET
from workers.compiler.native.routine import Routine
from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr, Real, Vector, select
from workers.compiler.symbolic.program import Channel
from workers.streams.address import ATTEMPT_SHIFT, ATTEMPTS, ROW_BITS, channel_words
from workers.streams.generators import call, symmetric
from workers.streams.normals import TAIL, quantile, tail_quantile

MAX_POISSON_MEAN = 500
_REJECTED = math.inf
_LARGEST_ACCEPTED = 1e300


def most_events(mean: float) -> int:
    """Return a bound on Poisson counts of this mean, which a 32-bit uniform cannot reach."""
    return math.ceil(mean + 6.5 * math.sqrt(mean) + 7)


def _invert_poisson(r: Routine, mean: Expr, mass_at_zero: Expr, u: Expr) -> Expr:
    """Subtract the probabilities of 0, 1, 2, ... events from `u` until it is used up."""
    count, mass, rest = r.variable(0.0), r.variable(mass_at_zero), r.variable(u - mass_at_zero)
    k = r.variable(0.0, wide=False)
    with r.as_long_as(lambda: (rest.get() > 0) & (mass.get() > 0)):
        count.add(select(rest.get() > 0, 1, 0))
        k.add(1)
        mass.set(mass.get() * (mean / k.get()))
        rest.add(-mass.get())
    return count.get()


def poisson(mean: Expr, u: Expr) -> Expr:
    """Return a Poisson count, by inversion of the uniform `u`."""
    return ex.procedure(_invert_poisson, mean, ex.exp(-mean), u)


def log_uniform(u: Expr) -> Expr:
    """Return log(u) to 1e-11, which is finer than a 32-bit draw. It has no derivative."""
    return log_of_positive(u, coefficients.ROUGH_LOG)


def sum_over_later(count: Expr, name: str, row: Expr, term: Callable[..., Expr], *given: Expr) -> Expr:
    """The sum of `term(u, v, *given)` over all but the first of `count` events, for uniforms u and v.

    Sums of one name and row share their uniforms, which come from Philox as a further attempt's do.
    """
    _, tag = channel_words(Channel(f"{name} later"))

    def write(r: Routine, count: Expr, row: Expr, *given: Expr) -> Expr:
        total, event = r.variable(0.0), r.variable(ex.constant(1, "int"), wide=False)
        with r.as_long_as(lambda: count > ex.to_float(event.get())):
            place = (event.get() << ROW_BITS) | row
            fresh = call(r, "philox", r.first + OFFSET + r.lane, place, ex.constant(tag, "int"))
            u, v = (0.5 * symmetric(word) + 0.5 for word in fresh[:2])
            total.add(select(count > ex.to_float(event.get()), term(u, v, *given), 0))
            event.add(1)
        return total.get()

    return ex.procedure(write, count, row, *given)


def normals_on_demand(count: int, row: Expr, generator: str) -> Vector:
    """So many normals for a row, made where they are used, as a loop of no fixed length needs."""
    _, tag = channel_words(Channel("on demand"))

    def write(k: int, r: Routine, row: Expr) -> Expr:
        place = row | (k // 2 << ROW_BITS)
        words = call(r, generator, r.first + OFFSET + r.lane, place, ex.constant(tag, "int"))
        return _normal(r, *map(symmetric, words[2 * (k % 2) :][:2]))

    return tuple(ex.procedure(functools.partial(write, k), row) for k in range(count))


def _normal(r: Routine, x: Expr, finer: Expr) -> Expr:
    z = r.variable(quantile(x))
    with r.when(abs(x) > TAIL):
        z.set(select(abs(x) > TAIL, tail_quantile(x, finer), z.get()))
    return z.get()


def inverse_gaussian(mean: Expr, shape: Expr, z: Expr, u: Expr) -> Expr:
    """By Michael, Schucany and Haas (1976): one of the two roots that a normal's square gives."""
    w = mean * z * z / (2 * shape)
    ratio = 1 + w + ex.sqrt(w * (2 + w))
    return mean * ex.switch(ratio - u * (1 + ratio), 1 / ratio, ratio)


Attempt = Callable[[Vector], Expr]
"""Turns four uniforms in (-1, 1) into a variate, or else _REJECTED."""


def _until_accepted(r: Routine, name: str, row: Expr, first: Real, attempt: Attempt) -> Expr:
    """Return `first`, with its rejected lanes replaced by further attempts.

    Their uniforms come from Philox, in a call whose first two counter words are the sample.
    """
    result, count = r.variable(first), r.variable(ex.constant(0, "int"), wide=False)
    _, tag = channel_words(Channel(f"{name} again"))
    with r.as_long_as(lambda: (result.get() > _LARGEST_ACCEPTED) & (count.get() < ATTEMPTS)):
        fresh = call(r, "philox", r.first + OFFSET + r.lane, row, (count.get() << ATTEMPT_SHIFT) | tag)
        again = attempt(tuple(map(symmetric, fresh)))
        result.set(select(result.get() > _LARGEST_ACCEPTED, again, result.get()))
        count.add(1)
    return result.get()


def _marsaglia_tsang(d: Expr, c: Expr, z: Expr, u: Expr) -> Expr:
    """log(gamma / d) for shape d + 1/3, by Marsaglia and Tsang (2000)."""
    root = 1 + c * z
    log_v = 3 * log_uniform(root)
    accepted = log_uniform(u) < 0.5 * z * z + d * (1 - root * root * root + log_v)
    return select(accepted & (root > 0), log_v, _REJECTED)


def _gamma_attempt(r: Routine, d: Expr, c: Expr, words: Vector) -> Expr:
    x, finer, test, _ = words
    return _marsaglia_tsang(d, c, _normal(r, x, finer), 0.5 * test + 0.5)


def _gamma_constants(shape: Expr) -> tuple[Expr, Expr]:
    """Return Marsaglia and Tsang's d and c for a gamma variate of shape + 1.

    Multiplying that by a uniform to the power 1 / shape gives one of `shape`, however small it is.
    """
    return shape + 2 / 3, 1 / ex.sqrt(9 * shape + 6)


def log_gamma(shape: Expr, name: str, row: Expr | int, rows: str = "steps") -> Expr:
    """The logarithm of a gamma variate of unit scale. Its first attempt reads channels."""
    z = Channel(f"{name} proposal", rows=rows)[row]
    test, boost = (Channel(f"{name} {part}", 0, "uniform", rows)[row] for part in ("test", "boost"))

    def write(r: Routine, first: Expr, d: Expr, c: Expr, row: Expr) -> Expr:
        return _until_accepted(r, name, row, first, lambda words: _gamma_attempt(r, d, c, words))

    d, c = _gamma_constants(shape)
    log_v = ex.procedure(write, _marsaglia_tsang(d, c, z, test), d, c, ex.wrap(row, "int"))
    return ex.log(d) + log_v + log_uniform(boost) * (1 / shape)


def _signed_odds(lead: Expr) -> Expr:
    """Return exp(-|lead|) with the sign of `lead`. It is never 0, so the sign is never lost."""
    size = ex.exp(-abs(lead)) + 1e-300
    return select(lead < 0, -size, size)


def beta_odds(a: Expr, b: Expr, name: str, row: Expr) -> Expr:
    """For a beta variate X, the smaller of X and 1 - X over the larger: positive if X is the larger.

    By Jöhnk (1964) where the shapes are small, as most of a bridge's are, and else from two gammas.
    """
    uniforms = [Channel(name, side, "uniform")[row] for side in (0, 1)]

    def johnk(over_a: Expr, over_b: Expr, u: Expr, v: Expr) -> Expr:
        x, y = log_uniform(u) * over_a, log_uniform(v) * over_b
        odds = _signed_odds(x - y)
        return select(ex.exp(select(x < y, y, x)) * (1 + abs(odds)) > 1, _REJECTED, odds)

    def write(
        r: Routine, a: Expr, b: Expr, row: Expr, over_a: Expr, over_b: Expr, *first: Expr
    ) -> Expr:
        result = r.variable(0.0)
        with r.when(a + b < 1):

            def attempt(words: Vector) -> Expr:
                return johnk(over_a, over_b, 0.5 * words[0] + 0.5, 0.5 * words[1] + 0.5)

            result.set(_until_accepted(r, name, row, johnk(over_a, over_b, *first), attempt))
        with r.when(~(a + b < 1)):
            for sign, shape, boost in zip((1, -1), (a, b), first, strict=True):
                d, c = _gamma_constants(shape)
                own = functools.partial(_gamma_attempt, r, d, c)
                log_v = _until_accepted(r, f"{name} {sign}", row, _REJECTED, own)
                result.add(sign * (ex.log(d) + log_v + log_uniform(boost) / shape))
            result.set(_signed_odds(result.get()))
        return result.get()

    return ex.procedure(write, a, b, row, 1 / a, 1 / b, *uniforms)
