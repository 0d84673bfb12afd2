"""Which derivatives the [greeks] table asks for, and the names of their outputs."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from workers.errors import Refused
from workers.schema.method import Greeks
from workers.schema.text import suggestion

_NAMED = ("delta", "gamma", "vega", "rho", "theta")
_DIFFERENTIABLE = re.compile(r"(model|payoff|sampler|solver)\.(?!fixings|past_fixings|exercise_dates)")


@dataclass(frozen=True)
class Greek:
    """`factor` times the derivative of this `order` in the number under the dotted `key`."""

    name: str
    key: str
    order: int = 1
    factor: float = 1.0

    def output_name(self, output: str, outputs: int) -> str:
        """Its name as a derivative of `output`, which is one of so many."""
        return self.name if outputs == 1 else f"{output}.{self.name}"


def requested_greeks(
    table: Greeks | None, named: Callable[[str], Greek | None], example: str
) -> list[Greek]:
    """A Greek for each entry of greeks.outputs.

    `named` gives the meaning of a name such as delta, if it has one. `example` is a key to suggest.
    """
    greeks = []
    for written in table.outputs if table else ():
        key, name = written.strip(), written.strip().lower()
        greek = named(name) if name in _NAMED else Greek(key, key)
        if greek is None:
            raise Refused(f"greeks.outputs: {name} has no meaning here. Name a key, such as {example}.")
        greeks.append(greek)
    return greeks


def by_element(greeks: list[Greek], values: Mapping[str, float]) -> list[Greek]:
    """Replace a Greek in a list or a matrix by one for each element, among the keys of `values`."""
    keys = [key for key in values if _DIFFERENTIABLE.match(key)]
    elements = []
    for greek in greeks:
        suffixes = [
            key.removeprefix(greek.key)
            for key in keys
            if key == greek.key or (key.startswith(greek.key + "[") and key.endswith("]"))
        ]
        if greek.key == "model.correlation" and len(suffixes) > 1:
            suffixes = list(filter(_is_above_diagonal, suffixes))
        if not suffixes:
            known = dict.fromkeys((*_NAMED, *(key.partition("[")[0] for key in keys)))
            raise Refused(
                f"greeks.outputs: {greek.key} is not a number that can be differentiated here. "
                + suggestion(greek.key, known)
            )
        elements += [replace(greek, name=greek.name + s, key=greek.key + s) for s in suffixes]
    if len({greek.name for greek in elements}) < len(elements):
        raise Refused("greeks.outputs asks for the same Greek twice. Remove one.")
    return elements


def _is_above_diagonal(indices: str) -> bool:
    row, column = map(int, re.findall(r"\d+", indices))
    return row < column
