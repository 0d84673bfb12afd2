"""Randomly shifted, extensible rank-1 lattice rules, as in Giles and Waterhouse (2009).

Sample i is point k = i // 32 of replicate i % 32. That point is the fraction of phi(k) z + shift, where
phi reverses k's binary digits, so the first 2^m points are always a whole lattice. It is then folded by
the tent map, which helps where an integrand is not periodic (Hickernell, 2002). tools/lattice_vector.py
makes z.
"""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from workers.compiler.native.machine_code import kernel
from workers.compiler.native.routine import Routine
from workers.compiler.symbolic.expression import node
from workers.moments.sums import REPLICATES
from workers.streams.generators import LOW, symmetric
from workers.streams.sobol import KEYS


@functools.cache
def directions() -> np.ndarray:
    """The generating vector."""
    return np.loadtxt(Path(__file__).with_name("lattice_vector.txt"), np.int64, ndmin=2).ravel()


@kernel
def points() -> Routine:
    """Takes the arguments of Sobol's `points`. A dimension's first key is its shift."""
    r = Routine(REPLICATES)
    draws, block = r.array("draws"), r.integer("block")
    with r.loop(r.integer("count")) as k:
        dimension, row = r.array("dimension", "int")[k], r.array("row", "int")[k]
        shift = r.array("keys", "int").lanes(dimension * KEYS * REPLICATES).get()
        z = r.array("directions", "int")[dimension]
        with r.loop(block, REPLICATES) as offset:
            x = ((node("reverse_bits", "int", (r.first + offset) >> 5) >> 32) * z + shift) & LOW
            draws.lanes(row * block + offset).set(symmetric(((x << 1) ^ -(x >> 31)) & LOW))
    return r
