"""What may change when a campaign carries on in a store, and how its runs join the stored ones."""

from __future__ import annotations

import contextlib
import datetime
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from campaign.definition import sweep
from campaign.definition.campaign import Description
from campaign.definition.keys import MARKET_KEYS, covers, in_code_tables
from campaign.definition.market_files import MarketFiles
from campaign.definition.spec import Spec, digest, identity, validate
from campaign.definition.sweep import SCENARIO, Axis, text_of
from campaign.errors import InputError
from campaign.results.changed_files import CodeChange, changed_files, joined_files
from campaign.results.stored_campaign import description_of

_NEW_STORE = "Restore that, or choose a new store."
_ACCEPT = (
    "If its samples are the same as before, run with --accept-changes (in Python, "
    "accept_changes=True). If not, restore that, or choose a new store."
)
_MOST_DIFFERENCES = 4
"""How many changed keys or files a refusal lists."""
_CODE_KEYS = (*in_code_tables("python", "command", "files"), "solver.model")
"""The keys that say which code draws the samples."""

_Grid = Mapping[str, Sequence[Any]]
"""The values on each dimension, by its dotted key."""


def merged(
    old: Mapping[str, Any], new: Mapping[str, Any], store: str, *, accept_changes: bool = False
) -> dict[str, Any]:
    """The new stored campaign, with the old one's runs kept beside its own.

    Raises InputError for any change to what those runs mean. With `accept_changes`, a change to the
    sampler's code, command or files is instead added to `accepted_changes`. The result has two more
    keys: `inherited` names, for a run whose key has changed but not its samples, the key that it had;
    `retired` keeps the rows of scenarios that the latest campaign leaves out.
    """
    stored, changes = _merged_with_changes(old, new, store)
    if changes and not accept_changes:
        listed = [change.in_words for change in changes[:_MOST_DIFFERENCES]]
        if len(changes) > len(listed):
            listed.append(f"has {len(changes) - len(listed):,} more such differences")
        raise InputError(f"{store} {'; it '.join(listed)}. {_ACCEPT}")
    accepted = list(old.get("accepted_changes", ()))
    if changes:
        time = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        listing = [{"name": change.name, "old": change.old, "new": change.new} for change in changes]
        accepted.append({"time": time, "changes": listing})
    return stored | {"accepted_changes": accepted}


def code_changes(old: Mapping[str, Any], new: Mapping[str, Any], store: str) -> list[CodeChange]:
    """The changes that `merged` takes only with `accept_changes`. Raises InputError for any worse."""
    return _merged_with_changes(old, new, store)[1]


def _merged_with_changes(
    old: Mapping[str, Any], new: Mapping[str, Any], store: str
) -> tuple[dict[str, Any], list[CodeChange]]:
    before, now = description_of(old), description_of(new)
    old_rows = old.get("retired", {}) | _scenario_rows(before)
    new_rows = _scenario_rows(now)
    varying = {axis["key"] for axis in old["grid"]}
    varying.update(*old_rows.values(), *(axis.keys for axis in now.axes))
    _check_common_keys(before, now, varying, store)
    fixed_keys = [key for key in _CODE_KEYS if not any(covers(k, key) for k in varying)]
    files_vary = len(fixed_keys) < len(_CODE_KEYS)
    changes = _changed_keys(_spec_at(before, {}, {}), _spec_at(now, {}, {}), fixed_keys)

    keys = list(dict.fromkeys(axis["key"] for axis in (*new["grid"], *old["grid"])))
    old_grid = _whole_grid(old, before, new, store)
    new_grid = _whole_grid(new, now, old, store)
    values = {key: _joined(old_grid[key], new_grid[key]) for key in keys}
    axes = [Axis(key, list(values[key].values())) for key in keys]
    sweep.check(axes, f"{store} with its earlier runs")

    old_runs = _runs_by_place(old["runs"], old_grid, keys)
    new_runs = _runs_by_place(new["runs"], new_grid, keys)
    inherited = {}
    for place, run in new_runs.items():
        old_run = old_runs.get(place, run)
        if _samples_hash(old_run) != _samples_hash(run):
            at = {key: values[key][text] for key, text in zip(keys, place, strict=True)}
            old_spec, spec = _spec_at(before, at, old_rows), _spec_at(now, at, new_rows)
            own_changes = _changed_keys(old_spec, spec, _CODE_KEYS)
            changes += [change for change in own_changes if change not in changes]
            if _samples_hash(old_run) not in _former_hashes(spec, own_changes, old):
                difference = _difference(old_spec, spec, _CODE_KEYS)
                raise InputError(
                    f"{store} holds another run at {sweep.label(sweep.dimension_names(axes), place)}: "
                    f"{difference or 'an earlier campaign gave it other values'}. {_NEW_STORE}"
                )
        if old_run != run:
            inherited[run] = old_run

    active = set(new["active"])
    runs = {place: run for place, run in old_runs.items() if run not in active} | new_runs
    stored = {
        **new,
        **joined_files(old, new, files_vary),
        "grid": [{"key": key, "values": list(values[key].values())} for key in keys],
        "runs": [runs.get(place) for place in itertools.product(*values.values())],
        "outputs": list(dict.fromkeys([*old["outputs"], *new["outputs"]])),
        "inherited": inherited,
        "retired": {name: old_rows[name] for name in sorted(old_rows.keys() - new_rows.keys())},
    }
    return stored, changes + changed_files(old, new, files_vary)


def _changed_keys(before: Spec, now: Spec, keys: Sequence[str]) -> list[CodeChange]:
    old, new = identity(before.as_data()), identity(now.as_data())
    return [
        CodeChange(
            key,
            old.get(key),
            new.get(key),
            f"was made when {key} was {_shown(old, before, key)}, which is now {_shown(new, now, key)}",
        )
        for key in keys
        if old.get(key) != new.get(key)
    ]


def _former_hashes(spec: Spec, changes: Sequence[CodeChange], old: Mapping[str, Any]) -> Iterator[str]:
    """The hashes that a run had before these changes, and before each that the store accepted.

    A run that was left out of the campaign at the time still has one of the earlier ones.
    """
    stated = identity(spec.as_data())
    accepted = [record["changes"] for record in reversed(old.get("accepted_changes", ()))]
    for step in [[vars(change) for change in changes], *accepted]:
        stated |= {
            change["name"]: change["old"]
            for change in step
            if change["name"] in _CODE_KEYS and stated.get(change["name"]) == change["new"]
        }
        yield digest({k: x for k, x in stated.items() if x is not None or k not in _CODE_KEYS})


def _samples_hash(run_key: str) -> str:
    """The part of a run's key that stands for all that decides its samples."""
    return run_key.partition("-")[0]


def _joined(old_values: Sequence[Any], new_values: Sequence[Any]) -> dict[str, Any]:
    """Both campaigns' values on a dimension, by their text. The new order holds if it has them all."""
    old = {text_of(value): value for value in old_values}
    new = {text_of(value): value for value in new_values}
    return new if new.keys() >= old.keys() else old | new


def _runs_by_place(
    runs: Sequence[str | None], grid: _Grid, keys: Sequence[str]
) -> dict[tuple[str, ...], str]:
    """Each run's key by its place: its coordinates as text, in the order of `keys`."""
    order = [list(grid).index(key) for key in keys]
    places = itertools.product(*(map(text_of, values) for values in grid.values()))
    return {tuple(at[i] for i in order): run for at, run in zip(places, runs, strict=True) if run}


def _scenario_rows(description: Description) -> dict[str, Mapping[str, Any]]:
    """The values that each scenario sets, by its name."""
    return {
        name: row
        for axis in description.axes
        for name, row in zip(axis.values, axis.rows, strict=False)
    }


def _spec_at(description: Description, at: Mapping[str, Any], rows: Mapping[str, Any]) -> Spec:
    """The run at the coordinates `at`, or the campaign's first run if that one is not valid."""
    tables, axes = description.tables, {axis.key: axis for axis in description.axes}
    for key, value in at.items():
        # The wanted value goes first on its axis, so that index 0 picks it.
        axis = axes.get(key, Axis(key, []))
        axis_rows = [rows[value], *axis.rows] if key == SCENARIO else ()
        axes[key] = Axis(key, [value, *axis.values], axis_rows)
    files = MarketFiles(description.name, description.market_files)

    def first_on(own: Sequence[Axis]) -> Spec:
        return validate(files.resolved(sweep.tables_at(tables, own, [0] * len(own))), "")

    with contextlib.suppress(InputError):
        return first_on(list(axes.values()))
    return first_on(description.axes)


def _difference(before: Spec, now: Spec, ignored: Collection[str] = ()) -> str:
    """Says in words which keys that decide the samples have changed. Empty if none has."""
    old, new = identity(before.as_data()), identity(now.as_data())
    differences = [
        f"{key} was {_shown(old, before, key)} and is now {_shown(new, now, key)}"
        for key in dict.fromkeys([*old, *new])
        if old.get(key) != new.get(key) and not any(_touches(k, key) for k in ignored)
    ]
    return "; ".join(differences[:_MOST_DIFFERENCES])


def _touches(a: str, b: str) -> bool:
    """Whether two dotted keys are the same, or one lies inside the other."""
    b = b.removeprefix("the order of ")
    return covers(a, b) or covers(b, a)


def _value(spec: Spec, key: str) -> Any:
    try:
        return spec.value_at(key)
    except (KeyError, TypeError):
        return None


def _shown(stated: Mapping[str, Any], spec: Spec, key: str) -> str:
    """A key's value for a message: as it was stated, or else its default."""
    value = stated[key] if key in stated else _value(spec, key)
    return "unset" if value is None else f"{text_of(value):.200}"


def _check_common_keys(before: Description, now: Description, varying: set[str], store: str) -> None:
    """Refuses a change to a key that neither campaign varies. The others are checked run by run."""
    had_scenarios = bool(_scenario_rows(before))
    if had_scenarios != bool(_scenario_rows(now)):
        raise InputError(
            f"{store} was made {'with' if had_scenarios else 'without'} scenarios. {_NEW_STORE}"
        )
    specs = _spec_at(before, {}, {}), _spec_at(now, {}, {})
    for table in ("model", "payoff"):
        if f"{table}.kind" in varying:
            # A key that only one of the two kinds has comes and goes with the kind.
            a, b = (sweep.keys_of_kind(table, _value(spec, f"{table}.kind")) for spec in specs)
            varying = varying | {f"{table}.{key}" for key in a ^ b}
    # Dates move with today, and market data is replaced whole.
    varying = varying | {"model", "payoff"} if "today" in varying else varying
    varying = varying | {market for market in MARKET_KEYS if any(covers(market, k) for k in varying)}
    if difference := _difference(*specs, {*varying, *_CODE_KEYS}):
        raise InputError(f"{store} holds a different campaign: {difference}. {_NEW_STORE}")


def _whole_grid(
    stored: Mapping[str, Any], description: Description, other: Mapping[str, Any], store: str
) -> _Grid:
    """A campaign's own dimensions, then its one value on each that only the other has."""
    grid = {axis["key"]: axis["values"] for axis in stored["grid"]}
    varying = [*grid, *(key for axis in description.axes for key in axis.keys)]
    for axis in (axis for axis in other["grid"] if axis["key"] not in grid):
        key = axis["key"]
        value = _value(_spec_at(description, {}, {}), key)
        if any(_touches(key, k) for k in varying):
            raise InputError(f"{store} was made with {key} varied in another way. {_NEW_STORE}")
        if value is None and None not in axis["values"]:
            raise InputError(
                f"{store} cannot hold both a sweep of {key} and runs with it unset. {_NEW_STORE}"
            )
        grid[key] = [value]
    return grid
