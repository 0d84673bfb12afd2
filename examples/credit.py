"""The losses of a very large pool of loans, whose default times are joined by a Student t copula.

Each level doubles the number of loans, and its coarse pool is the first half of its fine one.
"""

import numpy as np
from scipy import stats

import campaign


def sample(level, rng, n, *, loans, hazard, recovery, correlation, freedom, horizon, tranches):
    count = loans * 2**level
    lifetimes = [stats.expon(scale=1 / hazard)] * count
    defaults = campaign.copula(
        rng, "student_t", lifetimes, n, correlation=correlation, degrees_of_freedom=freedom
    )

    def tranche_losses(pool):
        loss = (1 - recovery) * (pool < horizon).mean(axis=1)
        return {k: np.clip((loss - low) / (high - low), 0, 1) for k, (low, high) in tranches.items()}

    return tranche_losses(defaults), tranche_losses(defaults[:, : count // 2])
