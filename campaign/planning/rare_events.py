"""How many samples it takes to believe a variance: the guards against events too rare for a pilot."""

from __future__ import annotations

import math

from campaign.estimation.series import Series
from campaign.estimation.tails import MOST_SEARCHED
from campaign.planning import probes
from campaign.planning.situation import MOST_GROWTH, Situation, Verdict

_EVENTS = 16
"""How many of the rare samples that make up a variance must be seen, which gives it to 25%."""
_A_TAIL = 6
"""Twice the kurtosis of a normal variable."""
_UNSEEN = 4
"""An event that n samples have not shown has a chance below about this over n (exp(-4) is 2%)."""
_SEARCH_GROWTH = 16
"""The most by which one round of such a search multiplies the samples."""
_APART_FROM_ZERO = 3
"""The standard errors by which an estimate must differ from 0, before a share of it is a target."""


def _is_constant(series: Series) -> bool:
    floor = series.rounding * series.rounding
    return not any(max(level.fine_variance, level.variance) > floor for level in series.levels)


def least_samples(s: Situation, output: str) -> dict[int, float]:
    """The samples that each level must have, however small its variance seems."""
    series = s.series[output]
    target = s.target(output, series.estimate)
    seen, probed = _for_what_is_seen(s, output, target), probes.least_samples(s, output, target)
    own = {
        k.number: min(series.least_samples.get(k.number, 0), MOST_GROWTH * k.samples)
        for k in series.levels
    }
    return {k: max(n, seen.get(k, 0), probed.get(k, 0)) for k, n in own.items()}


def _for_what_is_seen(s: Situation, output: str, target: float) -> dict[int, float]:
    series = s.series[output]
    if _is_constant(series):
        return _for_a_constant(s, output, target)
    first = series.levels[0]
    tails = first.kurtosis if first.kurtosis > 0 else 3.0
    event_size = math.sqrt(max(level.fine_variance for level in series.levels) * tails)
    least = _for_heavy_tails(s, output, target, event_size) | _for_silent_levels(
        series, target, event_size
    )
    # What a control leaves can be small, but for a rare sample that is as large as the output.
    uncontrolled = min(2.5 * s.sizes.get(output, 0) / target if target else 0, MOST_SEARCHED)
    least[first.number] = max(least.get(first.number, 0), min(uncontrolled, 64 * first.samples))
    return least


def _for_a_constant(s: Situation, output: str, target: float) -> dict[int, float]:
    """Search until an unseen event, of the constant's size or else of size 1, could not matter."""
    series, search = s.series[output], s.search(output)
    if not search:
        return {}
    first = series.levels[0]
    wanted = _UNSEEN * max(abs(series.estimate), 1) / target if target else math.inf
    most = min(MOST_SEARCHED, s.profile.patience) if target else s.profile.patience
    return {first.number: min(max(wanted, search), most, _SEARCH_GROWTH * first.samples)}


def _for_heavy_tails(s: Situation, output: str, target: float, event_size: float) -> dict[int, float]:
    """See enough rare samples on the first two levels. A kurtosis of k means about one in k."""
    series = s.series[output]
    first = series.levels[0]
    # With this many, the events that are still missed cannot move the estimate by a target.
    enough = max(s.search(output), _EVENTS * max(event_size, 1) / target) if target else math.inf
    least = {}
    # A sketch's correction is rare by nature, and its error bar already allows for unseen samples.
    for level in series.levels[: 1 if series.sketches else 2]:
        # A dear correction is searched only if it shows a tail. n samples show a kurtosis below n.
        is_spared = s.profile.is_dear and level is not first
        if level.kurtosis > (min(level.samples / 2, _A_TAIL) if is_spared else 0):
            wanted = min(_EVENTS * level.kurtosis, enough / 2, s.profile.patience)
            if level is not first:
                wanted = min(wanted / 2, first.samples)
            # Taking twice as many saves a further round when the kurtosis has grown a little.
            least[level.number] = 2 * wanted if wanted > level.samples else 0
    return least


def _for_silent_levels(series: Series, target: float, event_size: float) -> dict[int, float]:
    """Search each level that has shown no variance for events of the size that others have shown."""
    first = series.levels[0]
    wanted = min(_UNSEEN * event_size / target if target else 0, MOST_SEARCHED)
    least = {}
    for level in series.levels:
        if level.variance == 0:
            searched = min(wanted, _SEARCH_GROWTH * level.samples)
            if level is first:
                others = max((k.samples for k in series.corrections), default=0)
                least[level.number] = max(searched, others / 2)
            else:
                least[level.number] = min(searched, first.samples)
    return least


def has_no_target_yet(s: Situation, output: str) -> bool:
    """Whether the target is relative, and the estimate cannot yet be told from zero."""
    series = s.series[output]
    return s.is_relative(output) and not abs(series.estimate) > _APART_FROM_ZERO * series.std_error


def hopeless(s: Situation, output: str) -> Verdict | None:
    """The verdict on an output that no more samples would help, if it is one."""
    return (
        probes.out_of_reach(s, output) or _never_apart_from_zero(s, output) or _too_far_out(s, output)
    )


def _too_far_out(s: Situation, output: str) -> Verdict | None:
    """The verdict on an output that needs more samples than the sampler is given unasked."""
    needed = s.series[output].least_samples
    cost = math.fsum(n * s.costs[k] for k, n in needed.items())
    if max(needed.values(), default=0) <= s.profile.patience or cost <= (s.spec.budget.max_cost or 0):
        return None
    return Verdict(
        "stopped",
        f"stopped: the samples cannot support {output}, which lies so far out in the tail that it "
        f"needs {max(needed.values()):,.0f} of them. Ask for less, or allow a budget.max_cost above "
        f"{cost:.2g}.",
    )


def obstructed(s: Situation, output: str) -> Verdict | None:
    """The verdict on an output that has no estimate, should no more samples be asked for."""
    if obstacle := s.series[output].obstacle:
        return Verdict("stopped", f"stopped: {output} has no estimate: {obstacle}. Mend its formula.")
    return None


def any_undefined(s: Situation) -> Verdict | None:
    """The verdict on a run in which some output that steers has not even levels to plan by."""
    return next((obstructed(s, name) for name in s.steering if not s.series[name].levels), None)


def _never_apart_from_zero(s: Situation, output: str) -> Verdict | None:
    """The verdict on a relative target, once its estimate has long failed to part from zero."""
    if not has_no_target_yet(s, output):
        return None
    series = s.series[output]
    samples = series.levels[0].samples
    spent = s.cost_of(s.plan.blocks) / s.costs[series.levels[0].number]
    is_known_to_be_zero = _is_constant(series) and not s.search(output)
    if max(samples, spent) < s.profile.patience and not is_known_to_be_zero:
        return None
    seen = "was 0 in all" if _is_constant(series) else "cannot be told from 0 after"
    remedy = s.profile.rare_event_remedy
    advice = f", or for a rare event {remedy}" if remedy else ""
    return Verdict(
        "stopped",
        f"stopped: {output} {seen} {samples:,} samples, so no relative target can be met. "
        f"Give an absolute rmse{advice}.",
    )
