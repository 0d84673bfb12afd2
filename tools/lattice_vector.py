"""Constructs the generating vector of the lattice rules, and writes it beside their kernel.

It goes component by component, for all of 2^6 to 2^20 points at once (Cools, Kuo and Nuyens, 2006).
Each component makes the worst ratio least, over those sizes, of the rule's squared error to the best
for that size. The error is that of the unanchored Sobolev space, with the weight 1 / j^2 for coordinate
j.

The vector is part of the store format: a stored run needs the same points to carry on.
"""

import sys
from pathlib import Path

import numpy as np

DIMENSIONS, LEAST, MOST = 1024, 6, 20
TARGET = Path(__file__).parents[1] / "workers/streams/lattice_vector.txt"


def kernel(x):
    """The Bernoulli polynomial of degree 2."""
    return x * x - x + 1 / 6


def construct(dimensions, least, most):
    """The odd numbers modulo 2^m are +-5^i, so the errors of all candidates are a correlation in i."""
    size = 1 << most
    candidates = np.array([pow(5, i, size) for i in range(size // 4)])
    # Ring m has the points that a rule of 2^m points adds to the one before, but for their mirror
    # images.
    rings = {m: candidates[: max(1 << m >> 2, 1)] % (1 << m) / (1 << m) for m in range(1, most + 1)}
    spectra = {m: np.fft.rfft(kernel(x)) for m, x in rings.items()}
    products, at_origin, vector = {m: np.ones(len(x)) for m, x in rings.items()}, 1.0, []
    for j in range(1, dimensions + 1):
        weight = 1 / j**2
        at_origin *= 1 + weight * kernel(0)
        sums, worst = np.array([at_origin]), np.zeros(1)
        for m, own in products.items():
            by_candidate = (
                np.fft.irfft(np.fft.rfft(own).conj() * spectra[m], len(own))
                if m > 2
                else own * kernel(rings[m])
            )
            ring = (own.sum() + weight * by_candidate) * (1 if m == 1 else 2)
            sums, worst = np.resize(sums, len(own)) + ring, np.resize(worst, len(own))
            if m >= least:
                errors = sums / (1 << m) - 1
                worst = np.maximum(worst, errors / errors.min())
        worst[np.isin(candidates, vector)] = np.inf
        best = 0 if j == 1 else int(worst.round(6).argmin())
        vector.append(int(candidates[best]))
        for m, x in rings.items():
            products[m] *= 1 + weight * kernel(np.roll(x, -best))
    return vector


if __name__ == "__main__":
    target = Path(sys.argv[1]) if sys.argv[1:] else TARGET
    rows = np.reshape(construct(DIMENSIONS, LEAST, MOST), (-1, 8))
    np.savetxt(target, rows, "%d", header="Made by tools/lattice_vector.py.")
