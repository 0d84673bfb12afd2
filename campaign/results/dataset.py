"""The runs' summaries, laid out as an xarray Dataset."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from campaign.definition import sweep
from campaign.definition.sweep import Axis
from campaign.results.arrays import Variables, laid_out
from campaign.results.former import with_former_names, with_level_weights
from campaign.results.variables import BY_OUTPUT, LABELS, VARIABLES, DatasetVariable
from storage.records import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class RunResult:
    key: str | None
    at: dict[str, Any]
    """Its coordinates, by dimension."""
    active: bool
    """Whether the latest campaign asks for it."""
    status: str
    message: str
    failure: Mapping[str, Any] | None
    seconds: float
    summary: Mapping[str, Any]
    history: Sequence[Mapping[str, Any]]
    kept: Mapping[str, Any]
    """What its entry says of its kept samples."""

    @property
    def label(self) -> str:
        return sweep.label(list(self.at), list(self.at.values()))


def _coordinate(values: Sequence[Any]) -> np.ndarray:
    kinds = {type(value) for value in values}
    if kinds == {int} and 2**63 <= max(values) < 2**64 and min(values) >= 0:
        return np.array(values, np.uint64)
    if kinds <= {int, float} or kinds == {bool}:
        array = np.array(values)
        if array.dtype != object:
            return array
    return _texts(map(sweep.text_of, values))


def _texts(values: Any) -> np.ndarray:
    return np.array(list(values), object)


class Results:
    """A campaign's runs at one moment, from the `stored` campaign and each run's `state` by key."""

    def __init__(
        self, stored: Mapping[str, Any], state: Callable[[str], Mapping[str, Any] | None]
    ) -> None:
        self.stored, axes = stored, [Axis(**axis) for axis in stored["grid"]]
        self.dimensions = sweep.dimension_names(axes)
        self._coordinates = {
            name: _coordinate(axis.values) for name, axis in zip(self.dimensions, axes, strict=True)
        }
        self._shape = tuple(len(axis.values) for axis in axes)
        active, formulas = set(stored["active"]), stored["tables"].get("statistics", {})
        self.runs: list[RunResult] = []
        for index, key in zip(sweep.indices(axes), stored["runs"], strict=True):
            own = (key and state(key)) or {}
            summary = with_level_weights(own.get("summary", {}))
            self.runs.append(
                RunResult(
                    key,
                    {
                        name: axis.values[i]
                        for name, axis, i in zip(self.dimensions, axes, index, strict=True)
                    },
                    key in active,
                    own.get("status", "pending"),
                    own.get("message", ""),
                    own.get("failure"),
                    math.fsum(own.get("seconds", {}).values()),
                    summary if key in active else with_former_names(summary, formulas),
                    own.get("history", ()),
                    own.get("kept", {}),
                )
            )
        self.outputs = self._names("outputs", stored["outputs"]) or {"value": 0}
        # An earlier round may have had levels that sampler.levels now leaves out.
        rounds = (done for run in self.runs for done in (run.summary, *run.history))
        self._levels = 1 + max((k for done in rounds for k in done.get("levels", ())), default=0)

    def _names(self, key: str, known: Sequence[str] = ()) -> dict[str, int]:
        """The place of each name that is `known`, or that some run's summary lists under `key`."""
        names = dict.fromkeys(
            [*known, *(name for run in self.runs for name in run.summary.get(key, ()))]
        )
        return {name: i for i, name in enumerate(names)}

    def coordinates(self) -> dict[str, np.ndarray]:
        """Those of the sweep, and then of the levels."""
        return self._coordinates | {"level": np.arange(self._levels)}

    def _assemble(
        self,
        arrays: Variables,
        more: Mapping[str, Any],
        attributes: Mapping[str, Any],
    ) -> xr.Dataset:
        import xarray as xr

        variables = {
            name: ((*self.dimensions, *dims), array.reshape(self._shape + array.shape[1:]))
            for name, (dims, array) in arrays.items()
        }
        own = {"output": _texts(self.outputs), "level": np.arange(self._levels), **more}
        return xr.Dataset(variables, self._coordinates | own, attributes)

    def dataset(self) -> xr.Dataset:
        variables = [
            variable
            for variable in VARIABLES
            if not variable.optional or any(variable.name in run.summary for run in self.runs)
        ]
        places: dict[str, Mapping[Any, int]] = {
            "output": self.outputs,
            "level": {k: k for k in range(self._levels)},
        }
        further = {
            d: self._names(LABELS[d]) for v in variables for d in v.dimensions if d not in places
        }
        attributes = {
            "campaign": json.dumps(self.campaign()),
            "format_version": FORMAT_VERSION,
            "versions": json.dumps(self.stored["versions"]),
        }
        if accepted := self.stored.get("accepted_changes"):
            attributes["accepted_changes"] = json.dumps(accepted)
        arrays = self._by_run() | self._from_summaries(variables, places | further)
        of_arrays, coordinates = laid_out([run.summary for run in self.runs])
        coordinates |= {d: _coordinate(list(names)) for d, names in further.items()}
        return self._assemble(arrays | of_arrays, coordinates, attributes)

    def _by_run(self) -> Variables:
        """The variables that every run has, even before its first sample."""
        runs = self.runs
        values = {
            "status": _texts(run.status for run in runs),
            "finest_level": np.array([max(run.summary.get("levels") or [-1]) for run in runs]),
            "cost": np.array([run.summary.get("cost", 0.0) for run in runs], float),
            "seconds": np.array([run.seconds for run in runs]),
            "message": _texts(run.message for run in runs),
            "scheme_used": _texts(run.summary.get("scheme_used", "") for run in runs),
            "warnings": _texts("\n".join(run.summary.get("warnings", ())) for run in runs),
            "notes": _texts("\n".join(run.summary.get("notes", ())) for run in runs),
        }
        return {name: ((), array) for name, array in values.items()}

    def _from_summaries(
        self, variables: Sequence[DatasetVariable], places: Mapping[str, Mapping[Any, int]]
    ) -> Variables:
        """Lay out each run's values. `places` gives the index of each label along each dimension."""
        arrays: Variables = {}
        for variable in variables:
            shape = len(self.runs), *(len(places[d]) for d in variable.dimensions)
            arrays[variable.name] = variable.dimensions, np.full(shape, variable.missing)
        layouts = {variable.dimensions for variable in variables}
        for i, run in enumerate(self.runs):
            if run.summary.get("levels") or "estimate" in run.summary:  # a total has no levels
                own = {
                    d: [places[d][label] for label in run.summary.get(LABELS[d], ())] for d in places
                }
                indices: dict[tuple[str, ...], Any] = {
                    dims: (i, *np.ix_(*(own[d] for d in dims))) for dims in layouts
                }
                for name, (dims, array) in arrays.items():
                    if name in run.summary:
                        array[indices[dims]] = run.summary[name]
        return arrays

    def campaign(self) -> dict[str, Any]:
        """The latest campaign's tables, as a file would give them."""
        tables = dict(self.stored["tables"])
        for axis in self.stored["axes"]:
            if axis["rows"]:
                tables["scenarios"] = [
                    {"name": name, **row}
                    for name, row in zip(axis["values"], axis["rows"], strict=True)
                ]
            else:
                tables["sweep"] = {**tables.get("sweep", {}), axis["key"]: axis["values"]}
        return tables

    def history(self) -> xr.Dataset:
        runs, rounds = len(self.runs), max(1, *(len(run.history) for run in self.runs))
        arrays: Variables = {
            "cost": (("round",), np.full((runs, rounds), np.nan)),
            "samples": (("round", "level"), np.zeros((runs, rounds, self._levels), np.int64)),
        }
        for name in BY_OUTPUT[:3]:
            arrays[name] = ("round", "output"), np.full((runs, rounds, len(self.outputs)), np.nan)
        for i, run in enumerate(self.runs):
            for j, done in enumerate(run.history):
                arrays["cost"][1][i, j] = done["cost"]
                arrays["samples"][1][i, j, done["levels"]] = done["samples"]
                # A round names its outputs if it had statistics, which come last and may have gone.
                outputs = done.get("outputs", run.summary.get("outputs", ()))
                for name in BY_OUTPUT[:3]:
                    for output, value in zip(outputs, done.get(name, ()), strict=False):
                        if output in self.outputs:
                            arrays[name][1][i, j, self.outputs[output]] = value
        return self._assemble(arrays, {"round": np.arange(rounds)}, {})
