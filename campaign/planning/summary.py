"""A run's results as JSON data, under the names that the dataset gives them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from campaign.estimation.arrays import ArraySeries, size_of
from campaign.estimation.series import LevelStatistics, Series
from campaign.estimation.unfinished import best_part
from campaign.planning import diagnostics
from campaign.planning.choice import judged_bias
from campaign.planning.group_summary import about_groups
from campaign.planning.situation import Situation


def summarise(s: Situation, finished: Mapping[int, int]) -> dict[str, Any]:
    """The summary of a run that has `finished` so many blocks on each level, skipped ones included."""
    levels = [k for k, moments in s.moments.items() if moments.samples and k < s.profile.levels]
    cost = s.cost_of(finished)
    skipped = {k: n * s.profile.blocks[k] - s.moments[k].samples for k, n in finished.items()}
    is_trimmed = "samples" in s.plan.settings and s.profile.max_failures is None
    if is_trimmed:  # what a last block lacks was cut off, not skipped
        cost -= math.fsum(n * s.costs[k] for k, n in skipped.items())
        skipped = dict.fromkeys(skipped, 0)
    summary: dict[str, Any] = {
        "outputs": list(s.outputs),
        "levels": levels,
        "cost": cost,
        "samples": [s.moments[k].samples for k in levels],
        "skipped": [skipped[k] for k in levels],
        "level_cost": [s.costs[k] for k in levels],
        "scheme_used": s.profile.scheme,
        "notes": list(s.profile.notes),
        "warnings": diagnostics.warnings(s, sum(skipped.values())),
        **s.estimates.extras,
    }
    if s.estimates.fits or s.has_groups:
        summary |= about_groups(s, skipped)
        levels = summary["levels"]
    summary["level_weight"] = _weights(s, levels)
    if s.spec.statistics:
        summary["formulas"] = dict(s.spec.statistics)
    for name, series in s.series.items() if levels else ():
        figures = _by_output(s, name, cost) if series.levels else _unknown(s, name)
        if isinstance(series, ArraySeries):
            array = _by_component(s, series)
            if name in s.arrays:  # unless the campaign misnames its dimensions
                summary.setdefault("arrays", {})[name] = vars(s.arrays[name]) | array
            defined = np.where(np.isnan(series.values), 0.0, array["rmse"])
            figures |= {"estimate": math.nan, "rmse": size_of(defined, series.norm)}
        if series.obstacle:
            figures = _unknown(s, name)
        for key, value in (figures | _by_level(series, levels)).items():
            summary.setdefault(key, []).append(value)
    return summary


def _weights(s: Situation, levels: Sequence[int]) -> list[float]:
    """Those of the levels' fine values. A fit to groups has none of that kind."""
    if s.estimates.fits:
        return [math.nan] * len(levels)
    found = (
        {k.number: k.weight for series in s.series.values() for k in series.levels} if levels else {}
    )
    return [found.get(k, 1.0) for k in levels]


def _counts_bias(s: Situation, series: Series) -> bool:
    reaches_truth = s.profile.ends_in_truth and [k.number for k in series.levels[-1:]] == [s.max_level]
    return s.profile.only_level is None and not reaches_truth


def _bias_of_levels(s: Situation, series: Series) -> float:
    if s.profile.only_level is not None and len(series.levels) < 2:
        return 0.0 if s.profile.exact else math.nan
    if s.profile.exact and s.profile.sketches and not _counts_bias(s, series):
        return 0.0
    return judged_bias(s.spec.method, series) if series.levels else math.nan


def _unknown(s: Situation, output: str) -> dict[str, float]:
    """The figures of an output that has no estimate."""
    names = ("estimate", "std_error", "bias", "rmse", "alpha", "beta", "savings")
    return dict.fromkeys(names, math.nan) | {"target": s.target(output, math.nan)}


def _by_output(s: Situation, output: str, cost: float) -> dict[str, float]:
    series, one_level = s.series[output], s.profile.only_level is not None
    finest = series.levels[-1]
    if not one_level:
        series = best_part(series)
    error, bias = series.std_error, _bias_of_levels(s, series)
    counted_bias = series.smoothing_bias + (bias if _counts_bias(s, series) else 0.0)
    result = {
        "estimate": series.estimate,
        "std_error": error,
        "bias": bias + series.smoothing_bias,
        "rmse": math.sqrt(error * error + counted_bias * counted_bias),
    }
    single_level_cost = math.nan
    if error > 1e-150:
        single_level_cost = finest.fine_variance * s.cost_of_fine(finest.number) / (error * error)
    return result | {
        "target": s.target(output, series.estimate),
        "alpha": series.alpha,
        "beta": series.beta,
        "savings": single_level_cost / cost,
    }


def _by_component(s: Situation, series: ArraySeries) -> dict[str, np.ndarray]:
    errors, biases = series.std_errors(), series.biases(_bias_of_levels(s, series))
    counted = series.smoothing_biases + (biases if _counts_bias(s, series) else 0.0)
    figures = {
        "estimate": series.values,
        "std_error": errors,
        "bias": biases + series.smoothing_biases,
        "rmse": np.sqrt(errors * errors + counted * counted),
    }
    if (is_undefined := np.isnan(series.values)).any():
        return {name: np.where(is_undefined, np.nan, own) for name, own in figures.items()}
    return figures


def _by_level(series: Series, numbers: Sequence[int]) -> dict[str, list[float]]:
    """An output's figures on these levels, which are NaN on any that it lacks."""
    levels = {k.number: k for k in series.levels}

    def row(figure: Callable[[LevelStatistics], float]) -> list[float]:
        return [figure(levels[k]) if k in levels else math.nan for k in numbers]

    def consistency(level: LevelStatistics) -> float:
        if below := levels.get(level.number - 1):
            return series.consistency(below, level)
        return 0.0 if level is series.levels[0] else math.nan

    return {
        "level_mean": row(series.reported_mean),
        "level_variance": row(lambda k: k.variance),
        "level_kurtosis": row(lambda k: k.kurtosis),
        "fine_mean": row(lambda k: k.fine_mean),
        "fine_variance": row(lambda k: k.fine_variance),
        "consistency": row(consistency),
    }
