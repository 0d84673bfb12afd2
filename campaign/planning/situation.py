"""What a planner is told, and what it answers. Planners read no clock and do no I/O."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

from campaign.definition.spec import Spec
from campaign.estimation.estimator import Estimates, Estimator
from campaign.estimation.level_weights import telescopes, weighted
from campaign.estimation.series import Series
from campaign.estimation.tails import Tails, unseen_in_fine, with_tails
from workers.moments.sums import Moments
from workers.sampling.axes import Arrays, are_large
from workers.sampling.sampler import Profile
from workers.statistics.tracking import Tracking

MOST_GROWTH = 64
"""The most by which one round may multiply the cost, so that a noisy pilot commits little."""
LEVEL_WEIGHTS = "level weights"
"""The entry of a plan's memory that has the weights of the first levels, if any is not 1."""
_STATISTIC_SEARCH = 2**20
MOST_SAMPLES = 2.0**62
"""No plan asks for more on a level, so that a sample's index fits in 64 bits."""
_SIGNIFICANT_BITS = 5
"""A level has a node for each 1 in its count of blocks. Rounding to this adds 2%, or at most 6%."""


@dataclass(frozen=True)
class Plan:
    """What a round is to do."""

    blocks: Mapping[int, int]
    """How many blocks each level should have when the round ends."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """These go to the sampler. When they change, the samples are summed afresh."""
    memory: Mapping[str, Any] = field(default_factory=dict)
    """What the planner wants to know in the next round."""
    forecast: float = 0.0
    """The cost that the whole run is expected to reach."""
    probes: Sequence[int] = ()
    """The levels whose tails are to be probed."""


@dataclass(frozen=True)
class Verdict:
    """How a run ends."""

    status: Literal["converged", "spent", "stopped", "failed"]
    message: str = ""


class Goal(NamedTuple):
    """An output's target, as the user gave it. Under a budget alone it is NaN."""

    rmse: float
    relative: bool


def costs_as_counted(costs: Sequence[float], moments: Mapping[int, Moments]) -> Sequence[float]:
    """Where samples choose their steps, the mean that they took. Other levels follow the one below."""
    if not any(own.work for own in moments.values()):
        return costs
    found, ratio = [], 1.0
    for level, cost in enumerate(costs):
        if level in moments and moments[level].work:
            ratio = moments[level].work / moments[level].samples / cost
        found.append(cost * ratio)
    return found


@dataclass(frozen=True)
class Situation:
    """A run at the end of a round. Planners call it `s`."""

    spec: Spec
    profile: Profile
    estimator: Estimator
    outputs: Sequence[str]
    moments: Mapping[int, Moments]
    """The merged moments of each level so far, coarsest first."""
    plan: Plan
    """The round that has just ended."""
    costs: Sequence[float]
    """The cost of a sample on each level: the profile's, or else the measured one."""
    overhead: float = 0.0
    """Cost that is in no sample: that of the preparation, of probes, and of passes now discarded."""
    sizes: Mapping[str, float] = field(default_factory=dict)
    """How far each output strays before its controls are applied."""
    tails: Tails = field(default_factory=dict)
    """What the probes so far have found."""
    arrays: Arrays = field(default_factory=dict)
    """The axes of the outputs that are arrays."""
    trackings: Mapping[str, Tracking] = field(default_factory=dict)
    """The state of each statistic, by its key."""
    was_weightable: bool | None = None
    """In a rehearsal, whose made-up fine means cannot tell, `may_be_weighted` of the real pilot."""

    @cached_property
    def estimates(self) -> Estimates:
        return self.weighted_by(self.plan.memory.get(LEVEL_WEIGHTS, ()))

    @cached_property
    def may_be_weighted(self) -> bool:
        """Whether every output is one mean, whose fine values have an error bar of their own.

        Replicates and blocks keep no sums for that, and groups have other weights.
        """
        if self.was_weightable is not None:
            return self.was_weightable
        profile = self.profile
        is_plain = profile.errors == "samples" and not profile.groups and profile.tails != "far"
        if not is_plain or self.arrays or self.spec.statistics:
            return False
        return all(map(telescopes, self.unweighted.series.values()))

    def weighted_by(self, weights: Sequence[float]) -> Estimates:
        if not (weights and self.may_be_weighted):
            return self.unweighted
        series = {
            name: weighted(own, weights, partial(unseen_in_fine, self.tails, name))
            for name, own in self.unweighted.series.items()
        }
        return replace(self.unweighted, series=series)

    @cached_property
    def unweighted(self) -> Estimates:
        """The estimates in which every level counts in full."""
        settings = {**self.plan.settings, "statistics": self.trackings}
        found = self.estimator.estimate(self.outputs, self.moments, settings)
        if not self.tails:
            return found
        raised = {name: with_tails(series, name, self.tails) for name, series in found.series.items()}
        return replace(found, series=raised)

    @property
    def weights(self) -> dict[str, Any]:
        """The memory with which a plan keeps the weights of this one."""
        return {key: own for key, own in self.plan.memory.items() if key == LEVEL_WEIGHTS and own}

    @property
    def series(self) -> Mapping[str, Series]:
        return self.estimates.series

    @property
    def steering(self) -> list[str]:
        """The outputs whose errors steer the run. The others are only reported."""
        return [name for name in self.outputs if self.goal(name)]

    @property
    def is_quasi(self) -> bool:
        """Whether the points are Sobol's, of which a level must have a power of two."""
        return self.profile.errors == "replicates"

    @property
    def has_groups(self) -> bool:
        """Whether it has begun to sample groups of levels other than the usual pairs."""
        return max(self.plan.blocks, default=0) >= self.profile.levels

    @property
    def max_level(self) -> int:
        profile, asked = self.profile, self.spec.budget.max_level
        if profile.exact and profile.sketches:
            return profile.sketches
        allowed = profile.default_max_level if asked is None else asked
        return min(profile.sketches + allowed, profile.levels - 1)

    @cached_property
    def trusted_level(self) -> int:
        """The coarsest level that may be the finest.

        Levels on which an output is one and the same constant show no bias, but may all lack what
        finer ones have. So they go on to the profile's `silent_level`, or to two past their end.
        So does an output that long steps cannot reach, as with a far strike under Euler's scheme.
        """
        trusted, silent_level = self.profile.trusted_level, self.profile.silent_level
        for name in self.steering if self.moments and silent_level else ():
            series = self.series[name]
            wanted = max(self._level_past_silence(*own) for own in series.onsets)
            if series.levels and series.eludes_first_level:
                wanted = max(wanted, min(silent_level, self.max_level))
            trusted = max(trusted, min(wanted, self.profile.levels - 1))
        return trusted

    def _level_past_silence(self, onset: int | None, differs_from_zero: bool) -> int:
        silent_level = self.profile.silent_level
        if onset is not None:
            return min(onset, silent_level) + 2 if onset > 1 else 0
        # A constant 0 is usually a rare event, which is no reason to stop at max_level.
        return silent_level if differs_from_zero else min(silent_level, self.max_level)

    def cost_of(self, blocks: Mapping[int, int]) -> float:
        """The whole run's cost, overhead included, if its levels had these blocks."""
        sizes = self.profile.blocks
        return self.overhead + math.fsum(n * sizes[k] * self.costs[k] for k, n in blocks.items())

    def cost_of_fine(self, level: int) -> float:
        """The cost of a level's fine value alone, as in plain Monte Carlo."""
        profile = self.profile
        if profile.groups:
            return self.costs[profile.groups.index((level,))]
        return self.costs[level] * (profile.fine_shares[level] if profile.fine_shares else 1)

    def cost_of_probes(self, levels: Iterable[int]) -> float:
        return math.fsum(self.profile.probe_costs[level] for level in levels)

    def blocks_for(self, samples: Mapping[int, float], exactly: bool = False) -> dict[int, int]:
        """The blocks that hold so many samples on each level, and never fewer than there are."""
        blocks = dict(self.plan.blocks)
        for k, n in samples.items():
            wanted = math.ceil(min(n, MOST_SAMPLES) / self.profile.blocks[k])
            if wanted > blocks.setdefault(k, 0):
                blocks[k] = wanted if exactly else wanted + -wanted % self.grain(wanted)
        return dict(sorted(blocks.items()))

    def grain(self, blocks: int) -> int:
        """What a count of about so many blocks is rounded to, so that large arrays have few nodes."""
        return 1 << max(blocks.bit_length() - _SIGNIFICANT_BITS, 0) if are_large(self.arrays) else 1

    def samples_for(self, output: str, own: Mapping[int, float]) -> dict[int, float]:
        """The samples that the run needs, for an output to have these. It may lack the earliest."""
        has = self.estimates.own_samples.get(output, {})
        return {k: n + self.moments[k].samples - has[k] if k in has else n for k, n in own.items()}

    def goal(self, output: str) -> Goal | None:
        """The output's target. One for all outputs leaves out those whose means are known."""
        known = self.estimator.known_means
        is_exempt = output in known and len(self.outputs) > len(known)
        if not self.spec.has_target:
            return None if is_exempt else Goal(math.nan, relative=False)
        for target, relative in ((self.spec.rmse, False), (self.spec.relative_rmse, True)):
            if isinstance(target, dict) and output in target:
                return Goal(target[output], relative)
            if isinstance(target, float) and not is_exempt:
                return Goal(target, relative)
        return None

    def search(self, output: str) -> int:
        """The samples to spend on a constant output. A closed form's statistics need some too."""
        return self.profile.search or (_STATISTIC_SEARCH if output in self.spec.statistics else 0)

    def is_relative(self, output: str) -> bool:
        goal = self.goal(output)
        return goal is not None and goal.relative

    def target(self, output: str, estimate: float) -> float:
        """The absolute error allowed, or NaN for an output that is only reported."""
        goal = self.goal(output)
        if goal is None:
            return math.nan
        return goal.rmse * abs(estimate) if goal.relative else goal.rmse


Planner = Callable[[Situation], Plan | Verdict]


def power_of_two_above(n: float) -> int:
    """The least power of two that is at least n, for n above 0."""
    return 1 << (math.ceil(n) - 1).bit_length()


def power_of_two_below(n: float) -> int:
    """The greatest power of two that is at most n, for n of at least 1."""
    return 1 << (int(n).bit_length() - 1)
