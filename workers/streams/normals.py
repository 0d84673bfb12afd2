"""Stages that fill a channel with uniform draws, and turn those into normals by the inverse CDF."""

from __future__ import annotations

from workers.compiler.native import coefficients
from workers.compiler.native.elementary import log_of_positive, polynomial, split_log
from workers.compiler.native.machine_code import kernel, native_width
from workers.compiler.native.pipeline import GROUP
from workers.compiler.native.routine import Routine
from workers.compiler.symbolic.expression import Expr, constant, select, sqrt
from workers.streams.generators import own_word, symmetric, words

TAIL = 0.9998
"""Beyond this |2u - 1|, or 3.7 standard deviations, a draw takes 32 more bits and reaches 9.1."""


def quantile(x: Expr) -> Expr:
    """The normal quantile of (1 + x) / 2 for |x| <= TAIL, in the variables of Giles (2011)."""
    k, s = split_log(1 - x * x)
    series = polynomial([c / -4 for c in coefficients.ROUGH_LOG], s * s)
    t = (k * (0.6931471805599453 / -4) - 1) + series * s
    return x * polynomial(coefficients.QUANTILE_CENTRE, t)


def tail_quantile(x: Expr, finer: Expr) -> Expr:
    """The normal quantile for |x| > TAIL. `finer`, in (-1, 1), places x within its 2**-31 cell."""
    gap = (1 - abs(x)) - finer * 2.0**-32
    w = -log_of_positive(gap * (2 - gap))
    size = (1 - gap) * polynomial(coefficients.QUANTILE_TAIL, sqrt(w) * 0.5 - 2.375)
    return select(x < 0, -size, size)


def _rows(r: Routine) -> Expr:
    """A channel's rows, or fewer if an earlier stage has found that the block needs no more."""
    rows, needed = r.integer("rows"), r.array("needed rows", "int")[0]
    return select(needed < rows, needed, rows)


@kernel
def uniforms(generator: str) -> Routine:
    r = Routine(GROUP // 4)
    draws, block = r.array("draws"), r.integer("block")
    with r.loop(block, GROUP) as offset, r.loop(_rows(r)) as row:
        sample = r.first + offset + r.lane
        four = words(r, generator, sample, r.integer("row word") | row, r.integer("name word"))
        for i, word in enumerate(four):
            draws.lanes(row * block + offset + i * r.width).set(symmetric(word))
    return r


@kernel
def to_normals(generator: str) -> Routine:
    r = Routine(4 * native_width())  # four vectors at a time keep the multipliers busy
    draws, block = r.array("draws"), r.integer("block")
    with r.loop(_rows(r)) as row, r.loop(block, r.width) as offset:
        cell = draws.lanes(row * block + offset)
        x = cell.get()
        cell.set(quantile(x))
        with r.when(abs(x) > TAIL):
            sample, name = r.first + offset + r.lane, r.integer("name word")
            row_word = r.integer("row word") | row
            finer = symmetric(own_word(r, generator, sample, row_word, name, constant(1, "int")))
            cell.set(select(abs(x) > TAIL, tail_quantile(x, finer), cell.get()))
    return r
