"""Brings a stored run's summary up to date with the campaign and the dataset of today."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def with_former_names(summary: Mapping[str, Any], formulas: Mapping[str, Any]) -> Mapping[str, Any]:
    """The summary, with another name for each statistic that `formulas` now define otherwise."""
    former = {
        name: text
        for name, text in summary.get("formulas", {}).items()
        if "".join(text.split()) != "".join(str(formulas.get(name, text)).split())
    }
    if not former:
        return summary
    names = {name: f"{name}_former" for name in former}
    notes = [
        f"{names[name]} is {text}, which {name} was for this run." for name, text in former.items()
    ]
    return {
        **summary,
        "outputs": [names.get(name, name) for name in summary["outputs"]],
        "arrays": {names.get(name, name): own for name, own in summary.get("arrays", {}).items()},
        "notes": [*summary["notes"], *notes],
    }


def with_level_weights(summary: Mapping[str, Any]) -> Mapping[str, Any]:
    """The summary with a weight of 1 on every level, if it is from a format that had no weights."""
    if "level_weight" in summary or "levels" not in summary:
        return summary
    return {**summary, "level_weight": [1.0] * len(summary["levels"])}
