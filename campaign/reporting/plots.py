"""The public plots. Each makes a figure of its own, which pyplot does not know of."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure, SubFigure

from campaign.reporting import files, run_plots, style, sweep_plot

if TYPE_CHECKING:
    import xarray as xr

PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".eps", ".ps", ".svgz")
_MOST_SAVED = 6
_RESULTS = "campaign.run, open or check"
_BY_LEVEL = ("level_mean", "level_variance", "samples")


def plot_sweep(dataset: xr.Dataset, output: str | None = None) -> Figure:
    """Estimates with error bars across the sweep, for one output or for all.

    Lines become a heat map where there would be more than eight. Use `dataset.sel` to see a part.
    """
    dataset = style.require(dataset, ("estimate", "rmse", "status"), _RESULTS)
    return sweep_plot.draw(style.only_output(dataset, output))


def plot_levels(dataset: xr.Dataset, output: str | None = None) -> Figure:
    """Variance, mean, kurtosis, consistency and samples by level, and cost against accuracy.

    It shows the first output of the first run that has samples. Use `dataset.sel` to choose a run.
    """
    run = next(_runs(style.require(dataset, _BY_LEVEL, _RESULTS), output))
    figure = style.new_figure(run_plots.LEVELS_HEIGHT)
    run_plots.draw_levels(figure, run)
    _head(figure, run)
    return figure


def plot_history(history: xr.Dataset, output: str | None = None) -> Figure:
    """The estimate, its errors and the samples after each round, from `open(store, "history")`.

    It shows the first output of the first run that has samples. Use `history.sel` to choose a run.
    """
    history = style.require(history, ("round", "estimate"), 'campaign.open(store, "history")')
    run = next(_runs(history, output))
    figure = style.new_figure(run_plots.HISTORY_HEIGHT)
    run_plots.draw_history(figure, run)
    _head(figure, run)
    return figure


def save_levels(dataset: xr.Dataset, path: files.Target) -> None:
    """The panels of `plot_levels` for the first few runs and outputs, one above another."""
    place, dataset = files.checked(path, PICTURES), style.require(dataset, _BY_LEVEL, _RESULTS)
    found = _runs(dataset, None)
    runs = list(itertools.islice(found, _MOST_SAVED))
    figure = style.new_figure(run_plots.LEVELS_HEIGHT * len(runs))
    for part, run in zip(figure.subfigures(len(runs), squeeze=False).flat, runs, strict=True):
        run_plots.draw_levels(part, run)
        _head(part, run)
    if next(found, None) is not None:
        figure.supxlabel(f"Only the first {_MOST_SAVED} are drawn.", fontsize=9, color=style.GREY)
    with files.replacing(place) as draft, any_script():
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=120)


@contextlib.contextmanager
def any_script() -> Iterator[None]:
    """Names may be in a script that matplotlib's font lacks, which is no cause for alarm."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _runs(dataset: xr.Dataset, output: str | None) -> Iterator[xr.Dataset]:
    """Each output of each run that has samples, or failing that of the first run."""
    dataset = style.only_output(dataset, output)
    begun = (dataset["samples"] > 0).any([d for d in ("level", "round") if d in dataset.dims])
    for index in np.argwhere(begun.values) if begun.any() else [[0] * begun.ndim]:
        run = dataset.isel(dict(zip(begun.dims, index, strict=True)))
        if not run.sizes["output"]:
            yield run.drop_dims("output")
        yield from (run.isel(output=i) for i in range(run.sizes["output"]))


def _head(figure: Figure | SubFigure, run: xr.Dataset) -> None:
    figure.suptitle(style.place_of(run), x=0.005, ha="left", fontsize=11, color=style.INK)
