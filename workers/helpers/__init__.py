"""Helpers for those who write samplers. They are public, as `campaign.NAME`.

They draw only uniforms and normals, a fixed number for each sample and the most important first, so
they serve random numbers, antithetic pairs and Sobol points alike. What each draws, and in what
order, decides users' stored samples and must not change.
"""

from workers.helpers.bridges import brownian_increments, gamma_bridge
from workers.helpers.copulas import copula
from workers.helpers.normals import correlated_normals
from workers.helpers.poisson import poisson_bridge

__all__ = ["brownian_increments", "copula", "correlated_normals", "gamma_bridge", "poisson_bridge"]
