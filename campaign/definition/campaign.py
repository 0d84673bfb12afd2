"""A campaign: its tables, its dimensions, its code, and a checked run for each point."""

from __future__ import annotations

import contextlib
import inspect
import itertools
import os
import re
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from campaign.definition import callables, keys, sweep
from campaign.definition.dimensions import check_names
from campaign.definition.files import read_located
from campaign.definition.keys import covers, normalised, without
from campaign.definition.market_files import MarketFiles, stays_as_written
from campaign.definition.python_values import as_toml_values
from campaign.definition.scenarios import read_scenarios
from campaign.definition.servers import check_servers
from campaign.definition.sources import Sources
from campaign.definition.spec import FREE_KEYS, Spec, digest, explain, identity
from campaign.definition.sweep import Axis
from campaign.errors import InputError
from workers.errors import Refused
from workers.samplers import build_sampler
from workers.sampling.axes import Arrays
from workers.sampling.sampler import Profile
from workers.schema.text import canonical_word, suggestion
from workers.statistics.language import statistics_of
from workers.user_code.code import Code

Given = str | os.PathLike[str] | Mapping[str, Any]
"""A campaign file, or its tables."""

_TARGET_KEYS = ("rmse", "relative_rmse")


@dataclass(frozen=True)
class Point:
    """A run before it starts."""

    key: str
    """Its name in the store: a hash of all that decides its samples, and after a hyphen, if there
    is one, a hash of its other coordinates."""
    label: str
    spec: Spec
    profile: Profile
    swept: Sequence[str] = ()
    """The names of the campaign's dimensions."""


@dataclass(frozen=True)
class Description:
    """A campaign as plain data, which is how the store keeps it."""

    name: str
    tables: Mapping[str, Any]
    """Without the sweep and the scenarios."""
    axes: Sequence[Axis]
    places: Mapping[str, str] = field(default_factory=dict, compare=False)
    """Where each key and scenario is written, for messages. The store does not keep this."""
    market_files: Mapping[str, Any] = field(default_factory=dict)
    """What the files of market data held."""

    def with_setting(self, key: str, value: Any) -> Description:
        """A copy with one dotted key set, as by `--set`.

        A setting replaces a sweep of the same key, and one kind of target replaces the other.
        """
        tables = self.tables
        key = keys.resolved(key, tables)
        sweep.check_key(key, self.name)
        value = keys.typed(key, as_toml_values(value, self.name, key), tables)
        places = {k: v for k, v in self.places.items() if not covers(canonical_word(key), k)}
        places[canonical_word(key)] = ""
        if covers("sweep", key):
            given = value if key == "sweep" else {key.removeprefix("sweep."): value}
            new = {axis.key: axis for axis in sweep.read_sweep(given, self.name, tables)}
            # A whole new sweep keeps only the scenarios. A swept key keeps its position.
            axes = [new.pop(old.key, old) for old in self.axes if old.rows or key != "sweep"]
            return replace(self, axes=[*axes, *new.values()], places=places)
        replaced = _TARGET_KEYS if key in _TARGET_KEYS else (key,)

        def stays(name: str) -> bool:
            return not any(covers(old, name) for old in replaced)

        axes = [
            replace(axis, rows=[{k: v for k, v in row.items() if stays(k)} for row in axis.rows])
            for axis in self.axes
            if axis.rows or stays(axis.key)
        ]
        tables = normalised(sweep.with_settings(without(tables, *replaced), {key: value}), self.name)
        return replace(self, tables=tables, axes=axes, places=places)

    def place_of(self, problem: str, index: Sequence[int] = ()) -> str:
        """Where the key that `problem` starts with is written, as " (line 7)", or "" if unknown.

        `index` is the run's position on each axis. If the run has a scenario, that row stands in
        for a key that is written nowhere.
        """
        key = canonical_word(re.split(r"[\s,:\[]", problem)[0])
        place = None  # and "" for a key that a setting gave, which is written in no file
        scenario_place = None
        for axis, i in zip(self.axes, index, strict=False):
            axis_keys = map(canonical_word, axis.settings(i))
            related = [k for k in axis_keys if covers(k, key) or covers(key, k)]
            if axis.rows:
                scenario_place = self.places.get(f"{sweep.SCENARIO}={axis.values[i]}")
            if related:
                place = scenario_place if axis.rows else self.places.get(f"sweep.{related[0]}", "")
        while place is None and key:
            place = self.places.get(key)
            if scenario_place and key.count(".") <= 1:
                break  # the scenario's row says more than the head of a whole table
            key = key.rpartition(".")[0]
        if place is None:
            place = scenario_place
        return f" ({place})" if place else ""


@dataclass(frozen=True)
class Campaign:
    """A campaign that has been checked, with the user's code that it needs."""

    description: Description
    points: Sequence[Point]
    """In the order of the dataset."""
    code: Code
    watched: Mapping[str, bytes]
    """Source that is not sent to workers, but must not change."""
    resumable: bool = True
    """Whether the store alone will be enough to carry on."""
    outline: Mapping[str, Any] | None = None
    """For a sampler given in Python, the digests that show whether it has changed."""


def describe(given: Given, settings: Mapping[str, Any] | None = None) -> tuple[Description, Path]:
    """Reads a campaign and applies `settings`. Also gives the folder that its paths start from."""
    lines: dict[str, int] = {}
    if isinstance(given, Mapping):
        name, folder = "campaign", Path()
        tables = given
    elif isinstance(given, str | os.PathLike):
        path = Path(os.path.expanduser(os.fsdecode(given)))
        name, folder = path.name, path.parent
        tables, lines = read_located(path)
    else:
        raise InputError(f"a campaign is a file's path or a dict, not a {type(given).__name__}.")
    tables = normalised(as_toml_values(tables, name), name)
    if not tables and not settings:
        raise InputError(
            f"{name} is empty. Give rmse, and [model] and [payoff], [sampler] or [solver]."
        )
    places = {key: f"line {line}" for key, line in lines.items()}
    known = ("sweep", "scenarios", *Spec.model_fields)
    for key in (key for key in tables if key not in known):
        place = Description(name, {}, [], places).place_of(key)
        raise InputError(f"{name}: {key} is not a key of a campaign. {suggestion(key, known)}{place}")
    settings = {keys.dotted(key): value for key, value in (settings or {}).items()}
    base = without(tables, "sweep", "scenarios")
    axes = [] if tables.get("sweep") is None else sweep.read_sweep(tables["sweep"], name, base)
    if (scenarios := settings.pop("scenarios", tables.get("scenarios"))) is not None:
        axis, row_places = read_scenarios(
            as_toml_values(scenarios, name, "scenarios"), base, folder, name
        )
        axes.insert(0, axis)
        places |= {f"{sweep.SCENARIO}={scenario}": place for scenario, place in row_places.items()}
    description = Description(name, base, axes, places)
    for key, value in settings.items():
        description = description.with_setting(key, value)
    _check_new_parameters(description, base, list(settings))
    return description, folder


def _check_new_parameters(
    description: Description, base: Mapping[str, Any], set_keys: list[str]
) -> None:
    """Refuses a parameter that only a setting or an axis gives, and that no formula uses.

    A misspelt name would otherwise be a new parameter, and setting it would change nothing.
    """
    axes = description.axes
    for key in (*set_keys, *(key for axis in axes for key in axis.keys)):
        parameter = re.fullmatch(r"(?:model|payoff)\.parameters\.(\w+)", key)
        if not parameter or keys.value_of(base, keys.resolved(key, base)) is not None:
            continue
        tables = (axis.settings(i) for axis in axes for i in range(len(axis.values)))
        values = (x for table in (description.tables, *tables) for _, x in keys.pairs(table))
        if not any(
            re.search(rf"\b{parameter[1]}\b", str(value).replace("\\n", " ")) for value in values
        ):
            raise InputError(f"{description.name}: {key} is in no formula. Check its name.")


def load(given: Given, settings: Mapping[str, Any] | None = None) -> Campaign:
    """Reads a campaign and checks every run. Raises InputError for the first that is refused."""
    return assemble(*describe(given, settings))


def assemble(description: Description, folder: Path) -> Campaign:
    """Builds the runs, and gathers the user's code and files from `folder`."""
    sources = Sources(folder, description.name)
    captured, signature = None, None

    def portable(python: Any) -> Any:
        """The key `python` as text that means the same on a worker and in the store."""
        nonlocal captured, signature
        if callable(python):
            captured = callables.capture(python)
            with contextlib.suppress(TypeError, ValueError):
                signature = inspect.signature(python, follow_wrapped=False)
            sources.files[callables.FILE] = captured.source.encode()
            sources.add_compiled(captured.imports)
            return callables.PYTHON
        if not isinstance(python, str):
            return python
        place, _, function = python.strip().rpartition(":")
        return f"{sources.relative(place)}:{function}" if place.endswith(".py") else python

    description = _with_each_python(description, portable)
    description, points = expand(description, folder)
    for point in points:
        if table := point.spec.user_code:
            is_given = bool(captured) and table.python == callables.PYTHON
            sources.add(table, point.spec.inputs, has_callable=is_given)
            if signature and is_given and point.spec.solver:
                sources.check_signature(table, point.spec.inputs, signature)
            if captured and not is_given:
                raise InputError(
                    f"{description.name}: a function given in Python must serve every run. "
                    f'To vary {table.name}.python, give each as "file.py:name".'
                )
    check_servers([point.spec for point in points], description.name)
    code = Code(uuid.uuid4().hex, sources.files, captured.pickled if captured else None)
    if captured:
        return Campaign(description, points, code, {}, captured.runnable, captured.outline)
    return Campaign(description, points, code, sources.installed)


def _with_each_python(description: Description, change: Callable[[Any], Any]) -> Description:
    """A copy with `change` applied to the key `python`, in the tables and on every axis."""

    def within(key: str, value: Any) -> Any:
        if isinstance(value, Mapping) and key in ("", *keys.CODE_TABLES):
            return {k: within(f"{key}.{k}".lstrip("."), x) for k, x in value.items()}
        return change(value) if key in keys.PYTHON_KEYS else value

    axes = [
        replace(a, values=[within(a.key, x) for x in a.values], rows=[within("", x) for x in a.rows])
        for a in description.axes
    ]
    return replace(description, tables=within("", description.tables), axes=axes)


def expand(description: Description, folder: Path | None = None) -> tuple[Description, list[Point]]:
    """Builds and checks every run. Also gives the description, with swept values as validated.

    Files of market data that the description does not hold yet are read from `folder`.
    """
    name, axes = description.name, description.axes
    files = MarketFiles(name, description.market_files, folder)
    sweep.check(axes, name)
    names = sweep.dimension_names(axes)
    values = [list(axis.values) for axis in axes]
    # Each value is first tried beside the others' first, so that a bad one is soon found.
    firsts = [
        tuple(i if k == j else 0 for k in range(len(axes)))
        for j, axis in enumerate(axes)
        for i in range(len(axis.values))
    ]
    points: dict[tuple[int, ...], Point] = {}
    for index in itertools.chain(firsts, sweep.indices(axes)):
        if index in points:
            continue
        try:
            spec = Spec.model_validate(files.resolved(sweep.tables_at(description.tables, axes, index)))
            profile = build_sampler(spec, {}, Code("")).profile
            statistics_of(spec.statistics)
            if profile.outputs:
                check_target(spec, profile.outputs)
                with_statistics(Point("", "", spec, profile, names), profile.outputs, profile.arrays)
        except (ValidationError, Refused) as error:
            problem = explain(error) if isinstance(error, ValidationError) else str(error)
            label = sweep.label(
                names, [axis_values[i] for axis_values, i in zip(values, index, strict=True)]
            )
            where = f"{name} ({label:.200})" if label else name
            raise InputError(f"{where}: {problem}{description.place_of(problem, index)}") from None
        for axis, axis_values, i in zip(axes, values, index, strict=True):
            others_are_first = sum(index) == i
            if others_are_first and not axis.rows and not stays_as_written(axis.key, axis.values[i]):
                axis_values[i] = spec.value_at(axis.key)
        at = {
            axis.key: axis_values[i] for axis, axis_values, i in zip(axes, values, index, strict=True)
        }
        label = sweep.label(names, list(at.values()))
        points[index] = Point(_run_key(spec, at), label, spec, profile, names)
    for axis, axis_values in zip(axes, values, strict=True):
        if twice := [text for text, n in Counter(map(sweep.text_of, axis_values)).items() if n > 1]:
            problem = f"sweep.{axis.key} lists {twice[0]:.60} twice. Remove one."
            raise InputError(f"{name}: {problem}{description.place_of(problem)}")
    validated = [
        replace(axis, values=axis_values) for axis, axis_values in zip(axes, values, strict=True)
    ]
    description = replace(description, axes=validated, market_files=files.held)
    return description, [points[index] for index in sweep.indices(axes)]


def _run_key(spec: Spec, at: Mapping[str, Any]) -> str:
    """The `Point.key` of the run at the coordinates `at`."""
    key = digest(identity(spec.as_data()))
    if apart := _apart(at):
        return f"{key}-{digest(apart)}"
    return key


def _apart(at: Mapping[str, Any]) -> dict[str, Any]:
    """Those coordinates that change no sample, but make a run of their own."""
    adjustable = (sweep.SCENARIO, *FREE_KEYS)
    return {key: value for key, value in at.items() if any(covers(k, key) for k in adjustable)}


def with_statistics(point: Point, outputs: Sequence[str], arrays: Arrays) -> Arrays:
    """The axes of the sampler's arrays and of the statistics'. Raises Refused if any does not fit."""
    found = dict(arrays)
    plain = point.profile.plain_outputs(outputs)
    for name, statistic in statistics_of(point.spec.statistics).items():
        if axes := statistic.axes(name, outputs, arrays):
            found[name] = axes
        statistic.check_plain(name, outputs, plain)
    check_names(found, point.swept)
    return found


def check_target(spec: Spec, outputs: Sequence[str]) -> None:
    """Refuses a target for what is neither one of the sampler's `outputs` nor a statistic."""
    outputs = [*outputs, *spec.statistics]
    for key in _TARGET_KEYS:
        targets = getattr(spec, key)
        if not isinstance(targets, dict):
            continue
        for name in targets:
            if name not in outputs:
                raise Refused(f"{key}.{name} is not an output. {suggestion(name, outputs)}")
