"""Draws that take a loop: Poisson counts and gamma variates, for all lanes at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from workers.native.programs import OFFSET
from workers.native.routine import Routine
from workers.streams.address import ATTEMPTS, channel_words
from workers.streams.generators import own_word, symmetric
from workers.streams.normals import TAIL, quantile, tail_quantile
from workers.symbolic import expression as ex
from workers.symbolic.expression import Expr, select
from workers.symbolic.program import Channel

MAX_POISSON_MEAN = 500


def most_events(mean: float) -> int:
    """A count that a 32-bit uniform cannot reach."""
    return math.ceil(mean + 6.5 * math.sqrt(mean) + 7)


def _invert_poisson(r: Routine, mean: Expr, zero: Expr, u: Expr) -> Expr:
    count, mass, rest = r.variable(0.0), r.variable(zero), r.variable(u - zero)
    k = r.variable(0.0, wide=False)
    with r.as_long_as(lambda: (rest.get() > 0) & (mass.get() > 0)):
        count.add(select(rest.get() > 0, 1, 0))
        k.add(1)
        mass.set(mass.get() * (mean / k.get()))
        rest.add(-mass.get())
    return count.get()


def poisson(mean: Expr, u: Expr) -> Expr:
    """By inversion of the uniform `u`."""
    return ex.procedure(_invert_poisson, mean, ex.exp(-mean), u)


def _accept(d: Expr, c: Expr, z: Expr, u: Expr) -> Expr:
    """log(v) of a proposal that Marsaglia and Tsang (2000) accept, else infinity."""
    root = 1 + c * z
    log_v = 3 * ex.log(root)
    accepted = ex.log(u) < 0.5 * z * z + d * (1 - root * root * root + log_v)
    return select(accepted, log_v, math.inf)


@functools.cache
def _retry(normal: Channel, uniform: Channel) -> Callable[..., Expr]:
    def write(r: Routine, first: Expr, d: Expr, c: Expr, row: Expr) -> Expr:
        result = r.variable(first)
        attempt = r.variable(ex.constant(2, "int"), wide=False)

        def fresh(channel: Channel) -> Expr:
            number, name = (ex.constant(word, "int") for word in channel_words(channel))
            sample = r.first + OFFSET + r.lane
            return symmetric(own_word(r, "philox", sample, number | row, name, attempt.get()))

        with r.as_long_as(lambda: (result.get() > 1e300) & (attempt.get() < ATTEMPTS)):
            x = fresh(normal)
            z = r.variable(quantile(x))
            with r.when(abs(x) > TAIL):
                z.set(select(abs(x) > TAIL, tail_quantile(x, ex.ZERO), z.get()))
            again = _accept(d, c, z.get(), 0.5 * fresh(uniform) + 0.5)
            result.set(select(result.get() > 1e300, again, result.get()))
            attempt.add(1)
        return result.get()

    return write


def log_gamma(shape: Expr, name: str, row: Expr | int) -> Expr:
    """The logarithm of a gamma variate of unit scale, which stays finite for the smallest shapes.

    A proposal for shape + 1 comes from the channels; the few rejected are replaced from Philox.
    """
    normal = Channel(f"{name} proposal")
    uniform, boost = (Channel(f"{name} {part}", law="uniform") for part in ("test", "boost"))
    d = shape + 2 / 3
    c = 1 / ex.sqrt(9 * d)
    first = _accept(d, c, normal[row], uniform[row])
    log_v = ex.procedure(_retry(normal, uniform), first, d, c, ex.wrap(row, "int"))
    return ex.log(d) + log_v + ex.log(boost[row]) * (1 / shape)
