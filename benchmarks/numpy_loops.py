"""Plain NumPy loops for one coupled level: a block of samples at a time, which fits in the cache.

Each returns the undiscounted fine and coarse payoffs of the contract that kernels.py gives it.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

BLOCK = 8192
R, SIGMA = 0.05, 0.2
Pair = tuple[np.ndarray, np.ndarray]
Rng = np.random.Generator


def _growth(dw: np.ndarray, h: float, drift: float = R) -> np.ndarray:
    return (1 + (drift - SIGMA**2 / 2) * h) + dw * (SIGMA + SIGMA**2 / 2 * dw)


def _calls(*ends: np.ndarray) -> Pair:
    fine, coarse = (np.maximum(end - 100, 0) for end in ends)
    return fine, coarse


def _start(value: float = 100.0) -> Pair:
    return np.full(BLOCK, value), np.full(BLOCK, value)


def _milstein(rng: Rng, h: float, pairs: int) -> Pair:
    fine, coarse = _start()
    for _ in range(pairs):
        a, b = h**0.5 * rng.standard_normal((2, BLOCK))
        fine *= _growth(a, h) * _growth(b, h)
        coarse *= _growth(a + b, 2 * h)
    return fine, coarse


def european(rng: Rng, steps: int) -> Pair:
    return _calls(*_milstein(rng, 1 / steps, steps // 2))


def digital(rng: Rng, steps: int) -> Pair:
    h = 1 / steps
    fine, coarse = _milstein(rng, h, steps // 2 - 1)
    a = h**0.5 * rng.standard_normal(BLOCK)
    fine *= _growth(a, h)
    scale = SIGMA * h**0.5
    return ndtr((1 + R * h - 100 / fine) / scale), ndtr(
        (1 + 2 * R * h + SIGMA * a - 100 / coarse) / scale
    )


def _points(rng: Rng, steps: int) -> Iterator[tuple[Pair, Pair, Pair]]:
    """For each fine step: both paths at its start and its end, and their volatilities."""
    h, (fine, coarse) = 1 / steps, _start()
    for _ in range(steps // 2):
        a, b = h**0.5 * rng.standard_normal((2, BLOCK))
        half, far = fine * _growth(a, h), coarse * _growth(a + b, 2 * h)
        end, frozen = half * _growth(b, h), SIGMA * coarse
        middle = (coarse + far + frozen * (a - b)) / 2
        yield (fine, coarse), (half, middle), (SIGMA * fine, frozen)
        yield (half, middle), (end, far), (SIGMA * half, frozen)
        fine, coarse = end, far


def asian(rng: Rng, steps: int) -> Pair:
    h, sums = 1 / steps, _start(0.0)
    for step in _points(rng, steps):
        bulge = (h / 3) ** 0.5 * rng.standard_normal(BLOCK)
        for total, a, b, volatility in zip(sums, *step, strict=True):
            total += a + b + volatility * bulge
    return _calls(*(total * (h / 2) for total in sums))


def lookback(rng: Rng, steps: int) -> Pair:
    lowest = _start(200.0)
    for step in _points(rng, steps):
        reach = -2 / steps * np.log(rng.random(BLOCK))
        for low, a, b, volatility in zip(lowest, *step, strict=True):
            np.minimum(low, a + b - np.sqrt((b - a) ** 2 + volatility**2 * reach), out=low)
    return step[1][0] - lowest[0] / 2, step[1][1] - lowest[1] / 2


def barrier(rng: Rng, steps: int) -> Pair:
    alive = _start(1.0)
    for step in _points(rng, steps):
        for chance, a, b, volatility in zip(alive, *step, strict=True):
            room = np.maximum(a - 85, 0) * np.maximum(b - 85, 0)
            chance *= 1 - np.exp(room * (-2 * steps) / volatility**2)
    fine, coarse = _calls(*step[1])
    return alive[0] * fine, alive[1] * coarse


def basket(rng: Rng, steps: int) -> Pair:
    h, root = 1 / steps, np.linalg.cholesky(0.5 + 0.5 * np.eye(5))
    fine, coarse = np.full((2, 5, BLOCK), 100.0)
    for _ in range(steps // 2):
        a, b = (h**0.5 * root) @ rng.standard_normal((2, 5, BLOCK))
        fine *= _growth(a, h) * _growth(b, h)
        coarse *= _growth(a + b, 2 * h)
    return _calls(fine.mean(axis=0), coarse.mean(axis=0))


def heston(rng: Rng, steps: int) -> Pair:
    """Antithetic Milstein."""
    h, xi, rho = 1 / steps, 0.25, -0.5

    def step(state: Pair, x: np.ndarray, y: np.ndarray, h: float) -> Pair:
        s, v = state
        variance = np.maximum(v, 0)
        root = np.sqrt(variance)
        s = s * (1 + R * h + root * x + variance / 2 * (x * x - h) + xi / 4 * (x * y - rho * h))
        return s, 0.04 + np.exp(-5 * h) * (v - 0.04 + xi * root * y + xi * xi / 4 * (y * y - h))

    fine = twin = coarse = np.full(BLOCK, 100.0), np.full(BLOCK, 0.04)
    for _ in range(steps // 2):
        x, z = h**0.5 * rng.standard_normal((2, 2, BLOCK))
        (a, b), (c, d) = x, rho * x + (1 - rho * rho) ** 0.5 * z
        fine, twin = step(step(fine, a, c, h), b, d, h), step(step(twin, b, d, h), a, c, h)
        coarse = step(coarse, a + b, c + d, 2 * h)
    return sum(_calls(fine[0], twin[0])) / 2, np.maximum(coarse[0] - 100, 0)


def exact_heston(rng: Rng, steps: int) -> Pair:
    """With mean reversion 0.5 and a volatility of variance of 1."""
    h, v, areas = 1 / steps, np.full(BLOCK, 0.04), _start(0.0)
    scale = -np.expm1(-0.5 * h) / 2
    for _ in range(steps // 2):
        half = scale * rng.noncentral_chisquare(0.08, v * (np.exp(-0.5 * h) / scale))
        end = scale * rng.noncentral_chisquare(0.08, half * (np.exp(-0.5 * h) / scale))
        areas[0][:] += h * (half + (v + end) / 2)
        areas[1][:] += h * (v + end)
        v = end
    z = 0.75**0.5 * rng.standard_normal(BLOCK)
    return _calls(*(100 * np.exp(R - a / 2 - 0.5 * (v - 0.06 + a / 2) + np.sqrt(a) * z) for a in areas))


def merton(rng: Rng, steps: int) -> Pair:
    h, (fine, coarse), drift = 1 / steps, _start(), R - np.expm1(-0.1 + 0.02)
    for _ in range(steps // 2):
        a, b = h**0.5 * rng.standard_normal((2, BLOCK))
        jumps = rng.poisson(2 * h, BLOCK)
        jump = np.exp(-0.1 * jumps + 0.2 * np.sqrt(jumps) * rng.standard_normal(BLOCK))
        fine *= _growth(a, h, drift) * _growth(b, h, drift) * jump
        coarse *= _growth(a + b, 2 * h, drift) * jump
    return _calls(fine, coarse)


def variance_gamma(rng: Rng, steps: int) -> Pair:
    """The Asian call."""
    h, x, sums = 1 / steps, np.full(BLOCK, np.log(100)), _start(0.0)
    drift, s = R + np.log(1 + 0.2 * (0.14 - SIGMA**2 / 2)) / 0.2, np.exp(x)
    for i in range(steps):
        clock = rng.gamma(h / 0.2, 0.2, BLOCK)
        x += drift * h - 0.14 * clock + SIGMA * np.sqrt(clock) * rng.standard_normal(BLOCK)
        s = np.exp(x)
        for total in sums[: 1 + i % 2]:
            total += s
    return _calls(h * (sums[0] + (100 - s) / 2), 2 * h * (sums[1] + (100 - s) / 2))


def libor(rng: Rng, steps: int) -> Pair:
    """One step a period, with no coarse path."""
    rates = np.full((80, BLOCK), 0.05)
    for n in range(steps):
        shock, pull = 0.1 * rng.standard_normal(BLOCK) - 0.005, np.zeros(BLOCK)
        for rate in rates[n + 1 :]:
            pull += rate / (400 + 100 * rate)
            rate *= np.exp(pull + shock)
    discounts = 1 / (1 + 0.25 * rates)
    bonds = np.cumprod(discounts[40:], axis=0)
    annuities = 0.25 * np.cumsum(bonds, axis=0)
    swaps = (
        1 - bonds[m - 1] - k * annuities[m - 1]
        for m in (4, 8, 20, 28, 40)
        for k in (0.045, 0.05, 0.055)
    )
    return 100 * discounts[:40].prod(axis=0) * sum(np.maximum(x, 0) for x in swaps), np.zeros(BLOCK)
