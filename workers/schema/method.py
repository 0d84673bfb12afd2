"""The [method] and [greeks] tables. Which of their options combine is in workers/combinations.py."""

from __future__ import annotations

from typing import Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from workers.schema.table import BadKey, Table
from workers.schema.text import canonical_word
from workers.schema.values import Count, Formula, Number, Positive, Rate, either

MAX_LEVEL = 40

Word = Annotated[str, BeforeValidator(lambda v: canonical_word(v) if isinstance(v, str) else v)]
Independent = Literal["samples", "blocks", "replicates"]
Norm = Literal["max", "rms"]
Shift = either(Number, tuple[Number, ...])


class Method(Table):
    described_as: ClassVar[str] = "[method]"

    scheme: Word = "auto"
    refinement: Count = 2
    steps: Annotated[Count, Field(ge=1, le=2**20)] | None = None
    step_length: Formula | None = None
    level: Annotated[Count, Field(ge=0, le=MAX_LEVEL)] | None = None
    planner: Literal["adaptive", "giles2008"] = "adaptive"
    estimator: Literal["auto", "multilevel", "multifidelity"] = "auto"
    monitoring: Literal["bridge", "plain", "shifted"] = "bridge"
    smoothing: Literal["auto", "conditional", "vibrato", "splitting", "none"] = "auto"
    points: Literal["random", "sobol", "lattice"] = "random"
    construction: Literal["bridge", "spectral", "incremental"] = "bridge"
    generator: Literal["philox", "threefry"] = "philox"
    antithetic: bool = False
    moment_matching: bool = False
    controls: tuple[str, ...] = ()
    control_means: dict[str, Number] = Field(default={})
    importance_shift: either(Shift, Word, str) | None = None  # type: ignore[valid-type]
    calibration: dict[str, Number] = Field(default={})
    weighting: Literal["kullback_leibler", "quadratic"] = "kullback_leibler"
    norm: Norm = "max"

    @model_validator(mode="after")
    def _values_are_known(self) -> Self:
        if self.refinement not in (2, 4):
            raise BadKey("refinement", "must be 2 or 4.")
        if isinstance(self.importance_shift, str) and self.importance_shift != "auto":
            raise BadKey(
                "importance_shift",
                'must be "auto", a number, or a list with a number for each Brownian motion.',
            )
        if len(set(self.controls)) < len(self.controls):
            raise BadKey("controls", "lists a name twice.")
        return self

    @property
    def is_quasi(self) -> bool:
        """Whether the points are spread evenly, in randomised replicates."""
        return self.points != "random"

    @property
    def independent(self) -> Independent:
        """The units that are independent under this method."""
        if self.is_quasi:
            return "replicates"
        return "blocks" if self.moment_matching else "samples"

    def is_coupled(self, level: int) -> bool:
        """Whether a sample on this level has a coarse path beside its fine one."""
        return level > 0 and self.level is None


class Greeks(Table):
    described_as: ClassVar[str] = "[greeks]"

    outputs: Annotated[tuple[str, ...], Field(min_length=1)]
    method: Literal[
        "auto", "pathwise", "adjoint", "likelihood_ratio", "vibrato", "finite_difference"
    ] = "auto"
    difference: Literal["central", "forward"] = "central"
    bump: Annotated[Rate, Field(gt=0, lt=1)] | None = None
    smoothing_width: Positive | None = None

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        if len(set(self.outputs)) < len(self.outputs):
            raise BadKey("outputs", "lists a name twice.")
        return self
