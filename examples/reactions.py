"""An enzyme turns a substrate into a product: E + S <-> C -> E + P, with mass-action kinetics.

Tau-leaping, with the coupling of Anderson and Higham (2012): fine and coarse paths share the firings
of each reaction up to the smaller of their two propensities, and each draws the rest alone.
"""

import numpy as np

# A row for each reaction, and columns E, S, C, P.
CHANGES = np.array([[-1, -1, 1, 0], [1, 1, -1, 0], [1, 0, -1, 1]], float)


def sample(level, rng, n, *, enzyme, substrate, binding, unbinding, conversion, duration, steps):
    def propensities(state):
        e, s, c, _ = np.maximum(state, 0).T  # a leap can overshoot zero
        return np.stack([binding * e * s, unbinding * c, conversion * c], axis=1)

    leaps = steps * 2**level
    h = duration / leaps
    fine = coarse = np.tile([enzyme, substrate, 0.0, 0.0], (n, 1))
    for leap in range(leaps):
        a = propensities(fine)
        if leap % 2 == 0 or level == 0:
            b = propensities(coarse)
        least = np.minimum(a, b)
        shared, excess = rng.poisson(h * least), rng.poisson(h * abs(a - b))
        fine = fine + (shared + excess * (a > b)) @ CHANGES
        coarse = coarse + (shared + excess * (b > a)) @ CHANGES
    return tuple({"complex": state[:, 2], "product": state[:, 3]} for state in (fine, coarse))
