"""What the built-in sampler needs of a model and payoff, be the kernels generated or hand-written."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from workers.compiler.native.machine_code import Stage
from workers.compiler.symbolic.program import Channel, Program
from workers.finance.ladders import Ladders


@dataclass(frozen=True)
class Variant:
    """Names one kernel. Its rows are the outputs, if `price`, and then each derivative of them.

    An array has a row for each component.
    """

    smoothing: str = "none"
    price: bool = True
    derivatives: tuple[tuple[str, int], ...] = ()
    """Each parameter and the order of the derivative in it."""
    adjoint: bool = False
    tables: tuple[str, ...] = ()
    """Tables in whose entries the outputs are differentiated. Those rows come after the fine and the
    coarse ones: by side, then output, then table."""
    widened: bool = False
    """Whether kinks and jumps are smoothed over `greeks.smoothing_width`."""
    controls: bool = False
    """Whether the outputs are the built-in controls instead of the payoff's."""
    plain: bool = False
    """Whether a path has no twin, and meets a barrier or not instead of having a chance to."""


class Paths(Protocol):
    """The kernels of one problem, and the arguments that they take on each level."""

    @property
    def outputs(self) -> tuple[str, ...]: ...

    @property
    def controls(self) -> tuple[str, ...]:
        """The built-in controls among `method.controls`."""

    @property
    def ladders(self) -> Mapping[str, Ladders]:
        """For each output and control that is an array, the ladders along which it lies."""

    @property
    def walks(self) -> int:
        """How often a sample's path is walked, which is more than once if a ladder enters the walk."""

    @property
    def scheme(self) -> str: ...

    @property
    def smoothing(self) -> str:
        """The smoothing that suits the price."""

    @property
    def payoff_jumps(self) -> bool:
        """Whether an output, before any smoothing, jumps as the state at maturity moves."""

    @property
    def is_random(self) -> bool:
        """Whether the run's numbers give its paths any noise at all."""

    @property
    def can_be_probed(self) -> bool:
        """Whether a path with extreme draws says more of the model's tails than of the scheme's."""

    def greek_smoothings(self, order: int) -> tuple[str, ...]:
        """The smoothings whose derivatives of this order have level variances that fall, best first."""

    @property
    def pathwise_smoothings(self) -> tuple[str, ...]:
        """Those that leave the payoff as it is written, best first."""

    @property
    def has_wild_slopes(self) -> bool:
        """Whether the derivatives of a path vary so much that a sizeable bump is the better."""

    @property
    def differences_slopes(self) -> bool:
        """Whether a second derivative that no kernel gives is best as a difference of first ones."""

    @property
    def values(self) -> Mapping[str, Any]:
        """The kernels' real parameters, the tables' own by dotted key, and their market data's arrays.

        A ladder has its first rung.
        """

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the result must know, such as a bias that the levels do not see."""

    @property
    def trusted_steps(self) -> float:
        """Levels with fewer steps than this may all miss the same thing, and so show no bias."""

    @property
    def silent_steps(self) -> float:
        """The same for an output that is one constant on all of them."""

    @property
    def leeway(self) -> tuple[float, float]:
        """How far a finite difference may lower the maturity, and raise it."""

    def allows_bump(self, key: str, bump: float) -> bool:
        """Whether a user's formulas still mean the same kind of problem, with a number so moved."""

    def largest_bump(self, key: str) -> float:
        """The largest default bump that they leave room for."""

    @property
    def likely_failure(self) -> str:
        """The advice that follows a sample which is not a finite number."""

    def flaw(self, variants: Iterable[Variant]) -> str:
        """Why no error bar from these kernels can be trusted, with the remedy, or else nothing."""

    @property
    def is_fitted(self) -> bool:
        """Whether `fit` must come before any sample."""

    def fit(self) -> dict[str, Any]:
        """Fit what the paths depend on, as JSON data with a `cost`. It comes back in `prepared`."""

    @property
    def sketches(self) -> int:
        """How many of the first levels skip fixings."""

    def on(self, level: int) -> Paths:
        """The paths whose `channels` and `stage` are those of this level."""

    def cost(self, level: int) -> float:
        """The fine steps of one path."""

    def rows(self, level: int) -> Mapping[str, int]:
        """The integer parameters, among them the length of each kind of channel."""

    def tables(self, level: int) -> Mapping[str, np.ndarray]:
        """Arrays for the kernels. `step` has each step's length, if all samples share them."""

    def step_counter(self) -> Program | None:
        """Where paths differ in their steps, a program that tells how many a block needs draws for."""

    def is_plain(self, variant: Variant) -> bool:
        """Whether a variant's outputs are what one path pays, and not just alike in the mean."""

    def plain_variant(self, jointly: bool) -> Variant:
        """One whose outputs are. Raises Refused if there is none, or none for several `jointly`."""

    def is_exact(self, variant: Variant) -> bool:
        """Whether level 0 has no bias."""

    def channels(self, variant: Variant, coupled: bool) -> tuple[Channel, ...]:
        """A variant's draws and scratch rows. Raises Refused, with the reason, if it is invalid."""

    def stage(
        self, variant: Variant, coupled: bool, arguments: Mapping[Any, Any], values: np.ndarray
    ) -> Stage:
        """A stage that writes the fine rows of `values`, then the coarse rows if `coupled`.

        A ladder's argument is the array of its rungs.
        """
