"""The dataset's variables that are read from a run's summary, which planning/summary.py writes.

A new one needs a line here, its value there, and a row in docs/dataset.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class DatasetVariable:
    name: str
    dimensions: tuple[str, ...]
    """Those after the sweep's."""
    missing: float = np.nan
    """Its value where a run has none, which also fixes its type."""
    optional: bool = False
    """Whether it is left out of a dataset in which no run has it."""


BY_OUTPUT = ("estimate", "std_error", "bias", "rmse", "target", "alpha", "beta", "savings")
BY_OUTPUT_AND_LEVEL = (
    "level_mean",
    "level_variance",
    "level_kurtosis",
    "fine_mean",
    "fine_variance",
    "consistency",
)
VARIABLES = (
    *(DatasetVariable(name, ("output",)) for name in BY_OUTPUT),
    DatasetVariable("samples", ("level",), missing=0),
    DatasetVariable("skipped", ("level",), missing=0),
    DatasetVariable("level_cost", ("level",)),
    DatasetVariable("level_weight", ("level",)),
    *(DatasetVariable(name, ("output", "level")) for name in BY_OUTPUT_AND_LEVEL),
    DatasetVariable("quantity", (), optional=True),
    DatasetVariable("effective_samples", (), optional=True),
    DatasetVariable("hedge_ratio", ("output", "instrument"), optional=True),
    DatasetVariable("group_samples", ("level_group",), missing=0, optional=True),
    DatasetVariable("level_correlation", ("output", "level", "other_level"), optional=True),
)
LABELS = {
    "output": "outputs",
    "level": "levels",
    "instrument": "instruments",
    "level_group": "level_groups",
    "other_level": "other_levels",
}
"""For each dimension, the entry of a summary that lists the run's own places along it."""
