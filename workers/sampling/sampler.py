"""What the scheduler knows of a sampler. To it a built-in model and a user's code are alike."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from workers.moments.marks import Mark
from workers.moments.tally import Node
from workers.sampling.axes import Arrays
from workers.sampling.kept import KeptValues
from workers.schema.method import Independent

DEFINITION = 3
"""The version of what a level's samples mean. A stored run carries on with the one it began with.

Definition 1 has no nodes where a formula changes with time, does not tame an equation, and takes a
Greek through a step without checking that it has noise. Neither it nor definition 2 sketches many
fixings, or keeps a bump from crossing a formula's barrier.
"""


@dataclass(frozen=True, kw_only=True)
class Profile:
    """All that scheduler, planner and forecast know of a sampler before any sample is drawn."""

    # Its outputs.
    outputs: tuple[str, ...] = ()
    """Their names, or nothing if only a sample can tell."""
    arrays: Arrays = field(default_factory=dict)
    """The axes of those that are arrays."""
    stated_means: dict[str, float] = field(default_factory=dict)
    """The means that the user has stated for outputs that serve as controls."""
    rough_outputs: frozenset[str] = frozenset()
    """Those that are known to jump as the draws move."""
    differences: dict[str, tuple[str, float]] = field(default_factory=dict)
    """For each finite difference, the output that it differences, and its gain on rounding."""
    greeks: tuple[str, ...] = ()
    """The names of its Greeks, with which those of their outputs end."""
    samples_are_plain: bool = True
    """Whether a sample's values are those of one plain path, without twins, controls or smoothing."""
    errors: Independent = "samples"
    """The units that are independent, and whose spread so gives the error bar."""

    inputs: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """The shapes of the random inputs that are kept with its samples."""

    # Its levels.
    costs: tuple[float, ...]
    """The cost of one sample, on every level that can be run."""
    blocks: tuple[int, ...]
    """The samples in a block, on each of those levels."""
    groups: tuple[tuple[int, ...], ...] = ()
    """For a solver whose levels can be mixed freely, those that each kind of sample calls, cheapest
    first. The usual pairs come first. The other groups follow as further entries of `costs`,
    `blocks` and `cores`, so the scheduler takes them for levels."""
    sums_jointly: bool = False
    """Whether its moments give the covariances between levels, be there groups yet or not."""
    fine_shares: tuple[float, ...] = ()
    """The share of each level's cost that its fine value takes, if the coarse one's is counted."""
    only_level: int | None = None
    """The level of plain Monte Carlo, where the correction is the fine value itself."""
    sketches: int = 0
    """How many of the first levels stand in for the next by a cheaper problem. Their corrections say
    nothing of a rate, and budget.max_level does not count them."""
    trusted_level: int = 2
    """The coarsest level that may be a run's finest."""
    silent_level: int = 0
    """The same, if any, for an output that has so far been one constant on every level."""
    default_max_level: int
    """The finest level that a run may use, unless budget.max_level says otherwise."""
    ends_in_truth: bool = False
    """Whether the last level counts as the truth, so that a run uses them all and ignores its bias."""
    exact: bool = False
    """Whether the first level that is no sketch has no bias, so that no finer one is needed."""
    order: float | None = None
    """The rate alpha that theory gives, which no fit may exceed."""

    # How freely its samples may be spent.
    pilot: int
    """The samples that a first look at level 0 takes."""
    search: int
    """The samples to spend on an output that has so far been constant, before believing it."""
    patience: int
    """The samples to spend on a relative target for an output that cannot be told from zero."""
    levels_at_once: int
    """The most new levels that one round may add."""
    is_dear: bool = False
    """Whether one sample of a fine level may take hours, so that a pilot must be as small as can be."""
    negligible_cost: float = 0.0
    """A cost that is known to take too little time to be worth saving."""
    max_failures: float | None = None
    """The share of a level's samples that may fail and be left out, or None if none may."""

    # What its samples may miss.
    tails: Literal["usual", "unknown", "far"] = "usual"
    """Whether paths too rare for a pilot are unlikely to matter, might, or are likely to."""
    probe_costs: dict[int, float] = field(default_factory=dict)
    """The cost of a probe of the tails, on each level that can have one."""

    # What a sample needs of a worker.
    cores: tuple[int, ...] = ()
    """The cores on each level, or nothing if one is always enough."""
    memory: int | None = None
    """The bytes, if they are known."""
    servers: tuple[str, ...] = ()
    """The addresses of which a task must be lent one. Each comes as often as it can be lent at once."""

    # How long it takes.
    usual_pace: float | None = None
    """The seconds that a unit of cost takes, if that can be guessed before any has been timed."""
    declared_cost: str | None = None
    """The user's formula for the costs, which the clock may belie."""
    cost_is_measured: bool = False
    """Whether plans should follow the clock, rather than `costs`."""
    compiles: bool = False
    """Whether the time of its first samples is mostly the compiler's."""
    needs_preparation: bool = False
    preparation_cost: float = 0.0
    """What that will cost, if it is dear and known."""
    runs_inline: bool = False
    """Whether its work is safe and brief enough for the coordinator's own thread."""

    # What to tell the user.
    table: str = "sampler"
    """The table that names the user's code, if there is any."""
    scheme: str = ""
    notes: tuple[str, ...] = ()
    flaw: str = ""
    """Why its error bar cannot be trusted however many samples are drawn, with the remedy."""
    rare_event_remedy: str = ""
    """A setting that helps an output which is nearly always zero."""

    @property
    def levels(self) -> int:
        """How many levels can be run, without counting groups, of which n levels have 2^n - 1."""
        return len(self.groups).bit_length() if self.groups else len(self.costs)

    def place(self, level: int) -> str:
        """What a message calls a level or a group."""
        if level < self.levels or level >= len(self.groups):
            return f"level {level}"
        return f"group {level} (levels {label_of(self.groups[level])})"

    def plain_outputs(self, outputs: Iterable[str]) -> list[str]:
        """Those that one plain path has."""
        endings = tuple(f".{greek}" for greek in self.greeks)
        return [name for name in outputs if not f".{name}".endswith(endings)]

    def cores_on(self, level: int) -> int:
        return self.cores[level] if level < len(self.cores) else 1


def label_of(group: Iterable[int]) -> str:
    return "+".join(map(str, group))


@dataclass(frozen=True)
class Sampled:
    """What a sampler has done of a chunk: the first of its blocks at least."""

    nodes: list[Node]
    outputs: tuple[str, ...]
    seconds: float
    """The time spent on samples, without compiling or starting up."""
    skipped: list[tuple[int, str]] = field(default_factory=list)
    """The first few samples that failed and were left out, with their causes."""
    marks: list[Mark] = field(default_factory=list)
    """Those of a few blocks, if the samples come from code that may change or fail to repeat."""
    strays: bool = False
    """Whether that code seemed to take its random numbers from elsewhere than its `rng`."""
    arrays: Arrays = field(default_factory=dict)
    """The axes of those outputs that are arrays."""
    kept: list[KeptValues] = field(default_factory=list)
    """The values that were asked for. A sample that was skipped is NaN, or is in none of them."""


class Sampler(Protocol):
    """Gives a fine and a coarse value of each output, for any level and sample index."""

    @property
    def profile(self) -> Profile: ...

    def prepare(self) -> dict[str, Any]:
        """Fit what samples depend on, using streams of its own.

        The result is JSON data with a `cost`. It is stored, and given to the run's later samplers.
        """

    def probe(self, level: int) -> dict[str, list[float]]:
        """For each output, the table of tails.unseen_errors on this level. None without any noise."""

    def sample(self, level: int, start: int, stop: int, seconds: float, keep: int = 0) -> Sampled:
        """Sum the blocks from `start` towards `stop`, for about `seconds`. May raise SampleFailed.

        The values of the samples whose index is below `keep` come with the sums.
        """

    def values(self, level: int, start: int, stop: int) -> dict[str, np.ndarray]:
        """Each output in these blocks, by side (fine, then coarse), its own axes, and sample."""

    def arrays(self) -> Arrays:
        """The axes of the array outputs that `values` last gave."""

    def replay(self, level: int, index: int) -> dict[str, tuple[Any, Any]]:
        """Each output's fine and coarse value for one sample, computed in this process."""
