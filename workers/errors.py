"""The two ways in which work is turned down."""

from __future__ import annotations


class Refused(ValueError):
    """What was asked for cannot be computed. The message names the cause and the remedy."""


class SampleFailed(Exception):
    """One sample raised, hung, killed its process or gave no finite number."""

    def __init__(self, level: int, sample: int, cause: str, details: str = "") -> None:
        super().__init__(level, sample, cause, details)
        self.level, self.sample, self.cause, self.details = level, sample, cause, details

    def __str__(self) -> str:
        return f"level {self.level}, sample {self.sample}: {self.cause}"
