"""A store's results as tidy CSV or as NetCDF."""

from __future__ import annotations

import csv
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from campaign.definition.dimensions import FIGURES
from campaign.errors import InputError
from campaign.reporting import files
from campaign.results.array_rows import labels_along, without_arrays
from campaign.results.book import with_totals
from campaign.results.dataset import Results
from campaign.results.text import in_natural_order
from campaign.results.variables import LABELS

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".csv", ".nc")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# Where the list separator is a semicolon, a spreadsheet starts a new cell after one despite quotes.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')
_BREAKS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029\ufeff]+")
_PROSE = ("message", "warnings", "notes")
_LAST = ("scheme_used", *_PROSE)
_HELD_ROWS = 2**14
"""An array's components are turned into text this many at a time."""


def export(results: Results, target: files.Target, levels: bool = False) -> None:
    path, results = files.checked(target, SUFFIXES), with_totals(results)
    if Path(target).suffix.lower() == ".nc":
        with files.replacing(path) as draft:
            _write_netcdf(results, draft)
    else:
        _spare_scenarios(results, path)
        with files.replacing(path) as draft:
            _write_csv(results, draft, levels)


def _spare_scenarios(results: Results, path: Path) -> None:
    """Refuse to overwrite the scenario file: `book.csv` is the obvious export of `book.zarr` too."""
    keys = {key for axis in results.stored["axes"] for row in axis["rows"] for key in row}
    try:
        with path.open("rb") as file:
            head = file.read(4096).replace(b"\0", b"").decode("latin-1").lower()
    except OSError:
        return
    if "finest_level" not in head and any(key.lower() in head for key in keys):
        raise InputError(f"{path.name} holds the campaign's scenarios. Export under another name.")


def cell(value: Any) -> str:
    """A value as a CSV cell. Numbers keep every bit, and would-be formulas get an apostrophe."""
    if isinstance(value, float) and not math.isinf(value):
        return "" if math.isnan(value) else repr(value)
    text = str(value)
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", _BREAKS.sub(" ", text))


def _rows(dataset: xr.Dataset, levels: bool) -> Iterator[list[str]]:
    """The header, then a row for each run and output, or for each level that those used."""
    if not dataset.sizes["output"]:  # a user's sampler names its outputs with its first sample
        dataset = dataset.reindex(output=[""])
    dataset = dataset.sel(output=in_natural_order(dataset["output"].values))
    for further in [d for d in LABELS if d in dataset.dims and d not in ("output", "level")]:
        for name in [name for name, x in dataset.data_vars.items() if further in x.dims]:
            for i, label in enumerate(dataset[further].values):  # a column for each
                dataset[f"{name}[{label}]"] = dataset[name].isel({further: i}, drop=True)
        dataset = dataset.drop_dims(further)
    dimensions = [*dataset["status"].dims, "output", *(["level"] if levels else [])]
    names = [name for name, x in dataset.data_vars.items() if ("level" in x.dims) == levels]
    first = ("status", "estimate", "std_error", "bias", "rmse", "target")
    names = [*(first[:1] if levels else first), *(name for name in names if name not in first)]
    names.sort(key=lambda name: name in _LAST)
    frame = dataset[names].to_dataframe(dimensions).reset_index()
    frame = frame[frame["samples"] > 0] if levels else frame
    yield list(map(cell, frame.columns))
    for row in frame.itertuples(index=False, name=None):
        yield list(map(cell, row))


def _in_long_form(
    rows: Iterator[list[str]], results: Results, dimensions: Sequence[str]
) -> Iterator[Sequence[str]]:
    """The rows with a column for each of the arrays' dimensions, and a row for each component."""
    place, outputs = len(results.dimensions) + 1, in_natural_order(results.outputs)
    header = next(rows)
    header[place:place] = map(cell, dimensions)
    yield header
    columns = {name: place + i for i, name in enumerate(dimensions)}
    columns |= {name: header.index(name) for name in (*FIGURES, *_PROSE)}
    for (run, output), row in zip(itertools.product(results.runs, outputs), rows, strict=True):
        row[place:place] = [""] * len(dimensions)
        array = run.summary.get("arrays", {}).get(output)
        yield from _components(row, array, columns) if array else [row]


def _components(
    row: Sequence[str], array: Mapping[str, Any], columns: Mapping[str, int]
) -> Iterator[Sequence[str]]:
    """An array's row, again for each component. Only the first has the run's prose, which is long."""
    figures = {name: np.asarray(array[name]).ravel() for name in FIGURES}
    labels = {name: labels_along(array, axis) for axis, name in enumerate(array["dimensions"])}
    size = math.prod(array["shape"])
    for start in range(0, size, _HELD_ROWS):
        at = np.arange(start, min(start + _HELD_ROWS, size))
        cells = [[text] * len(at) for text in row]
        for name, index in zip(labels, np.unravel_index(at, array["shape"]), strict=True):
            cells[columns[name]] = list(map(cell, labels[name][index].tolist()))
        for name, values in figures.items():
            cells[columns[name]] = list(map(cell, values[at].tolist()))
        for name in _PROSE:
            cells[columns[name]] = ["" if start else row[columns[name]], *[""] * (len(at) - 1)]
        yield from zip(*cells, strict=True)


def _write_csv(results: Results, path: Path, levels: bool) -> None:
    """Write the rows, after the byte-order mark that Excel needs for anything but ASCII."""
    dataset = without_arrays(results).dataset()
    arrays = [x for run in results.runs for x in run.summary.get("arrays", {}).values() if not levels]
    dimensions = list(dict.fromkeys(name for array in arrays for name in array["dimensions"]))
    texts = [x.values.ravel() for x in dataset.variables.values() if x.dtype.kind in "OUT"]
    labels = [x for array in arrays for x in array["coordinates"].values() if isinstance(x, list)]
    is_ascii = all(
        str(x).isascii() for x in itertools.chain(*texts, *labels, dataset.variables, dimensions)
    )
    rows = _rows(dataset, levels)
    with path.open(
        "w", encoding="utf-8" if is_ascii else "utf-8-sig", errors="replace", newline=""
    ) as f:
        csv.writer(f).writerows(_in_long_form(rows, results, dimensions) if arrays else rows)


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with its text made valid UTF-8 without zero bytes, as NetCDF needs."""

    def clean(text: str) -> str:
        return text.replace("\0", "\ufffd").encode(errors="replace").decode()

    for name, x in list(dataset.variables.items()):
        if x.dtype.kind in "OUT":
            texts = np.array([clean(text) for text in x.values.flat], object if x.size else str)
            dataset[name] = x.dims, texts.reshape(x.shape)
    return dataset


def _write_netcdf(results: Results, path: Path) -> None:
    _storable(results.dataset()).to_netcdf(path, engine="h5netcdf")
    _storable(results.history()).to_netcdf(path, mode="a", group="history", engine="h5netcdf")
