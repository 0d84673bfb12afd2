"""Kou's process and its maximum, by multilevel Wiener-Hopf simulation.

The method is that of Ferreiro-Castilla, Kyprianou, Scheichl and Suryanarayana (2014). Up to an
exponential time, a Lévy process rises by its supremum and then falls by an independent infimum. So a
step of random length gives the end and the maximum together, exactly. Level l takes n steps whose
lengths add up to the maturity only on average, which is its bias. The coarse path keeps each of the
fine one's times with chance 1/2.
"""

import functools

import numpy as np
from numpy.polynomial import Polynomial


@functools.cache
def factors(killing, drift, volatility, jump_rate, up_probability, up_decay, down_decay):
    """For the supremum and for minus the infimum: two exponential rates, and the chance of the first.

    The rates are the roots of psi(z) = killing, for the Laplace exponent psi (Kou and Wang, 2003).
    """
    z = Polynomial([0, 1])
    up, down = up_decay - z, down_decay + z
    jumps = up_probability * up_decay * down + (1 - up_probability) * down_decay * up
    equation = (
        drift * z + (volatility * z) ** 2 / 2 - jump_rate - killing
    ) * up * down + jump_rate * jumps
    roots = np.sort(equation.roots().real).round(9)  # so that LAPACK's last bits do not matter
    return [
        (slow, fast, (decay - slow) * fast / (decay * (fast - slow)))
        for decay, (slow, fast) in ((up_decay, roots[2:]), (down_decay, -roots[1::-1]))
    ]


def sample(level, rng, n, *, spot, strike, rate, maturity, steps, volatility, jump_rate, **jumps):
    p, up, down = jumps["up_probability"], jumps["up_decay"], jumps["down_decay"]
    drift = rate - volatility**2 / 2 - jump_rate * (p / (up - 1) - (1 - p) / (down + 1))
    count = steps * 2**level
    laws = factors(count / maturity, drift, volatility, jump_rate, p, up, down)
    # The coarse path ends at the fine one's (count / 2)-th kept time.
    ends = [np.full(n, count), count // 2 + rng.negative_binomial(count // 2, 0.5, n) if level else 0]
    x, top, found = np.zeros(n), np.zeros(n), np.zeros((2, 2, n))
    for step in range(1, max(map(np.max, ends)) + 1):
        rise, fall = (
            rng.standard_exponential(n) / np.where(rng.random(n) < q, a, b) for a, b, q in laws
        )
        top = np.maximum(top, x + rise)
        x = x + rise - fall
        for own, end in zip(found, ends, strict=True):
            np.copyto(own, (x, top), where=step == end)
    discount = np.exp(-rate * maturity)
    return tuple(
        {"call": discount * np.maximum(last - strike, 0), "lookback": discount * (highest - last)}
        for last, highest in spot * np.exp(found)
    )
