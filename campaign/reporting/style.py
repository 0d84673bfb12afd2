"""What the plots share: colours, axes and text. Nothing here changes matplotlib's own settings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from campaign.definition.sweep import text_of
from campaign.errors import InputError
from campaign.results.digits import stated
from campaign.results.text import clipped, printable
from workers.schema.text import suggestion

if TYPE_CHECKING:
    import xarray as xr

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", "#7a5c00", "#000000", "#999999")
INK, GREY = "#1f2933", "#6b7785"
WIDTH = 10.5


def literal(value: Any, width: int = 40) -> str:
    """A user's value as text that matplotlib will not read as mathematics."""
    value = value.item() if isinstance(value, np.generic) else value
    text = f"{value:.10g}" if isinstance(value, float) else text_of(value)
    return clipped(printable(text), width).replace("$", r"\$")


def new_figure(height: float) -> Figure:
    layout = ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.08)
    return Figure((WIDTH, height), layout=layout, facecolor="white")


def dress(axes: Axes, title: str, x: str = "", y: str = "") -> None:
    """Gives a panel its title, its axis labels and the common look."""
    axes.set_title(title, loc="left", fontsize=10, fontweight="bold", color=INK)
    axes.set_xlabel(x, fontsize=9, color=INK)
    axes.set_ylabel(y, fontsize=9, color=INK)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#b8c0c9")
    axes.tick_params(labelsize=8, color="#b8c0c9", labelcolor=INK)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(8)
    axes.grid(color="#e8ebef", linewidth=0.8)
    axes.set_axisbelow(True)


def logarithmic(axes: Axes, which: Literal["x", "y"]) -> None:
    """Makes an axis logarithmic. Call it after plotting, since the ticks depend on the data."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_data_interval()
    if not 0 < low <= high < np.inf:
        return
    axes.set(**{f"{which}scale": "log"})
    if high < 4 * low:
        axes.set(**{f"{which}lim": (low / 2, high * 2)})
    axis.set_major_locator(LogLocator(subs=(1,) if high > 60 * low else (1, 2, 5), numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda x, _: stated(x)))
    axis.set_minor_formatter(NullFormatter())
    axis.set_ticks([], minor=True)


def whole_numbers(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def name_ticks(axis: Axis, values: np.ndarray, most: int, width: int) -> None:
    """Labels at most `most` evenly spread positions with their `values`."""
    at = range(0, len(values), math.ceil(len(values) / most))
    axis.set_ticks(at, [literal(values[i], width) for i in at])


def colour_bar(axes: Axes, colours: ScalarMappable) -> None:
    bar = axes.figure.colorbar(colours, ax=axes, pad=0.02)
    bar.ax.tick_params(labelsize=8)
    bar.ax.yaxis.get_offset_text().set_fontsize(8)
    bar.ax.spines[:].set_visible(False)


def legend(owner: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **place: Any) -> None:
    if handles:
        blanks = ["-"] * len(labels)
        box = owner.legend(handles, blanks, fontsize=8, title_fontsize=8, frameon=False, **place)
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set_text(label)  # given to legend(), one that starts with _ would be dropped


def threshold(axes: Axes, height: float, meaning: str) -> None:
    axes.axhline(height, color=RED, linestyle=":", linewidth=1)
    place = {"xycoords": axes.get_yaxis_transform(), "xytext": (0, 3), "textcoords": "offset points"}
    axes.annotate(meaning, (0.02, height), color=RED, fontsize=8, **place)  # type: ignore[arg-type]


def say(axes: Axes, text: str) -> None:
    """Writes `text` in place of a plot that has nothing to show."""
    axes.text(
        0.5, 0.5, text, ha="center", va="center", color=GREY, fontsize=9, transform=axes.transAxes
    )
    axes.set(xticks=[], yticks=[])


def require(dataset: Any, names: Sequence[str], source: str) -> xr.Dataset:
    """Refuses a dataset without `names`. Makes `output` a dimension, even if one was selected."""
    if not all(name in getattr(dataset, "variables", ()) for name in (*names, "output")):
        raise InputError(
            f"this plot needs a dataset with {', '.join(names)}. Give it one from {source}."
        )
    checked: xr.Dataset = dataset
    if "output" in checked.dims:
        return checked
    by_run = "status", "cost", "samples", "level_cost", "level_weight"
    by_output = [name for name in checked.data_vars if name not in by_run]
    return (
        checked.drop_vars("output")
        .assign({name: checked[name].expand_dims("output") for name in by_output})
        .assign_coords(output=[checked["output"].item()])
    )


def only_output(dataset: xr.Dataset, output: str | None) -> xr.Dataset:
    names = [str(name) for name in dataset["output"].values]
    if output is not None and output not in names:
        raise InputError(f"{output} is not an output. {suggestion(str(output), names)}")
    return dataset if output is None else dataset.isel(output=[names.index(output)])


def place_of(data: xr.Dataset | xr.DataArray) -> str:
    """The coordinates at which `data` was selected, as a title."""
    fixed = {name: x.item() for name, x in data.coords.items() if not x.ndim}
    output = [literal(fixed.pop("output"))] if "output" in fixed else []
    return ", ".join([*output, *(f"{literal(k)} = {literal(x, 28)}" for k, x in fixed.items())])
