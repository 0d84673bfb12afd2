"""Vectorised NumPy loops for areas, adaptive steps, exits and jumps. Each gives fine minus coarse."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from workers.streams import lattice


def area_digital(rng, n, steps):
    """Clark and Cameron's equation, with the normal areas that short steps take."""
    h = 1 / steps
    x, fine, coarse = np.zeros((3, n))
    for _ in range(steps // 2):
        iterated, total = 0, np.zeros((2, n))
        start = x
        for _ in range(2):
            dw, mean = rng.standard_normal((2, 2, n)) * [[[math.sqrt(h)]], [[math.sqrt(h / 12)]]]
            area = h / math.sqrt(12) * rng.standard_normal(n) + mean[0] * dw[1] - mean[1] * dw[0]
            own = dw[0] * dw[1] / 2 + area
            fine = fine + x * dw[1] + own
            iterated = iterated + own + total[0] * dw[1]
            x, total = x + dw[0], total + dw
        coarse = coarse + start * total[1] + iterated
    return ndtr((fine - 0.5) / math.sqrt(h)) - ndtr((coarse - 0.5) / math.sqrt(h))


def adaptive_quartic(rng, n, steps):
    """dX = (-X - X^3) dt + dW. Paths that have ended are dropped from the arrays."""

    def drift(x):
        return -x - x * x * x

    def due(x, t):
        slope, a = 1 + 3 * x * x, drift(x)
        h = np.minimum(0.5 / np.sqrt(slope * slope + a * a / (1 + x * x)), 1) * scales
        return np.where(t < 1, np.minimum(t + h, 1), np.inf)

    scales, found = np.array([[1], [2]]) / steps, []
    (x, t, dw), now = np.zeros((3, 2, n)), np.zeros(n)
    ends = due(x, t)
    while len(now):
        later = ends.min(axis=0)
        dw += np.sqrt(later - now) * rng.standard_normal(len(now))
        now, moves = later, ends == later
        x = np.where(moves, x + drift(x) * (now - t) + dw, x)
        t, dw = np.where(moves, now, t), np.where(moves, 0, dw)
        ends = np.where(moves, due(x, t), ends)
        if not (going := ends.min(axis=0) < np.inf).all():
            found.append(abs(x[0, ~going]) - abs(x[1, ~going]))
            x, t, dw, ends, now = x[:, going], t[:, going], dw[:, going], ends[:, going], now[going]
    return np.concatenate(found)


def cube_exit(rng, n, steps):
    """The exit time from a cube, by each face's chance of being crossed."""

    def stays(a, b, h):
        rooms = np.maximum(1 - a, 0) * np.maximum(1 - b, 0), np.maximum(1 + a, 0) * np.maximum(1 + b, 0)
        return (np.expm1(rooms[0] * (-2 / h)) * np.expm1(rooms[1] * (-2 / h))).prod(axis=0)

    h, x, alive, times = 1 / steps, np.zeros((3, n)), np.ones((2, n)), np.zeros((2, n))
    for i in range(0, steps, 2):
        start = x
        for j in range(2):
            end = x + math.sqrt(h) * rng.standard_normal((3, n))
            left, x = alive[0] * stays(x, end, h), end
            times[0] += (alive[0] - left) * ((i + j + 0.5) * h)
            alive[0] = left
        left = alive[1] * stays(start, x, 2 * h)
        times[1] += (alive[1] - left) * ((i + 1) * h)
        alive[1] = left
    return (times + alive)[0] - (times + alive)[1]


def _asian(logs_of_step, n, steps):
    """A call on the trapezoid's average, from a function that draws one step in the log spot."""
    x, sums = np.full(n, math.log(100)), np.full((2, n), 50.0)
    for i in range(1, steps + 1):
        x += logs_of_step()
        s = np.exp(x) * (0.5 if i == steps else 1)
        sums[: 2 - i % 2] += s
    return np.maximum(sums[0] / steps - 100, 0) - np.maximum(sums[1] * (2 / steps) - 100, 0)


def kou_fixings(rng, n, steps):
    h = 1 / steps

    def step():
        x = 0.093 * h + 0.16 * math.sqrt(h) * rng.standard_normal(n)
        jumping = rng.integers(n, size=rng.poisson(n * h))
        sizes = rng.standard_exponential(len(jumping))
        np.add.at(x, jumping, sizes * np.where(rng.random(len(jumping)) < 0.4, 0.1, -0.2))
        return x

    return _asian(step, n, steps)


def nig_asian(rng, n, steps):
    size = 0.5 / steps

    def step():
        clock = rng.wald(size / math.sqrt(200), size * size, n)
        return 0.2074 / steps - 5 * clock + np.sqrt(clock) * rng.standard_normal(n)

    return _asian(step, n, steps)


def bates_call(rng, n, steps):
    """Antithetic Milstein: a fine path, its twin and a coarse one."""

    def step(s, v, z, h):
        root, w = np.sqrt(np.maximum(v, 0)), -0.5 * z[0] + math.sqrt(0.75) * z[1]
        s = s * (1 + 0.127 * h + root * z[0] + v * (z[0] ** 2 - h) / 2 + 0.0625 * (z[0] * w + 0.5 * h))
        return s, 0.04 + math.exp(-5 * h) * (v + 0.25 * root * w + 0.015625 * (w * w - h) - 0.04)

    h, paths = 1 / steps, [(np.full(n, 100.0), np.full(n, 0.04))] * 3
    for _ in range(steps // 2):
        a, b = math.sqrt(h) * rng.standard_normal((2, 2, n))
        paths = [
            step(*step(*paths[0], a, h), b, h),
            step(*step(*paths[1], b, h), a, h),
            step(*paths[2], a + b, 2 * h),
        ]
    count = rng.poisson(1, n)
    jumps = np.exp(-0.1 * count + 0.2 * np.sqrt(count) * rng.standard_normal(n))
    fine, twin, coarse = (np.maximum(s * jumps - 100, 0) for s, _ in paths)
    return (fine + twin) / 2 - coarse


def own_jumps_call(rng, n, steps):
    """So many of Milstein's steps between one jump and the next. Paths that have ended are dropped."""
    paths, left, found = np.full((2, n), 100.0), np.ones(n), []
    while len(left):
        wait = np.minimum(rng.standard_exponential(len(left)), left)
        (fine, coarse), root, drift = paths, np.sqrt(wait / steps), 1 + 0.107 * wait / steps
        for _ in range(steps // 2):
            dw = root * rng.standard_normal((2, len(left)))
            for own in dw:
                fine *= drift + own * (0.2 + 0.02 * own)
            own = dw[0] + dw[1]
            coarse *= 2 * drift - 1 + own * (0.2 + 0.02 * own)
        going = wait < left
        found.append(np.subtract(*np.maximum(paths[:, ~going] - 100, 0)))
        paths = paths[:, going] * np.exp(-0.1 + 0.2 * rng.standard_normal(going.sum()))
        left = (left - wait)[going]
    return np.concatenate(found)


def lattice_asian(rng, n, steps):
    """Lattice points on a path that is built step by step."""
    h, points, z = 1 / steps, np.arange(n), iter(lattice.directions())

    def step():
        u = (points * next(z) % n / n + rng.random()) % 1
        return 0.03 * h + 0.2 * math.sqrt(h) * ndtri(1 - abs(2 * u - 1))

    return _asian(step, n, steps)
