"""The paths of a script: generated kernels whose Greeks allow for the conditions on its dates."""

from __future__ import annotations

from functools import cached_property

from workers.errors import Refused
from workers.finance.generated.blueprint import Blueprint
from workers.finance.generated.paths import GeneratedPaths
from workers.finance.paths import Variant
from workers.simulation.smoothing import PINNED

_LEAST_FIRST_STEP = 1 / 16
"""The likelihood ratio's gamma is noisy if the first step is a smaller share of the maturity."""


class ScriptBlueprint(Blueprint):
    @cached_property
    def payoff_jumps(self) -> bool:
        return self.claim.jumps_on_dates(self.dynamics)

    @cached_property
    def smoothing(self) -> str:
        """Smoothing the last step would do nothing for the dates before it."""
        return "none" if self.method.smoothing == "auto" else self.method.smoothing

    def _check(self, variant: Variant) -> None:
        super()._check(variant)
        if variant.smoothing not in PINNED:
            return
        if not self.has_density:
            raise Refused(
                "a script's conditions need each step to have a density, and here it has none."
            )
        for key, order in variant.derivatives:
            if order > 1 or key.startswith("model.cash_dividends"):
                raise Refused(
                    f"a sample jumps as {key} moves, so differentiating it would miss the jump."
                )


class ScriptPaths(GeneratedPaths):
    blueprint_type = ScriptBlueprint
    pathwise_smoothings = ("none", *PINNED)
    differences_slopes = True

    def greek_smoothings(self, order: int) -> tuple[str, ...]:
        if self.has_wild_slopes:
            return ()
        if order == 1:
            return self.pathwise_smoothings
        is_long = self.grid.times[1] >= _LEAST_FIRST_STEP * self.schedule.maturity
        return ("none", "likelihood_ratio") if is_long else ("none",)
