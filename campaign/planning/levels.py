"""Which levels a run needs, and how its target is shared between bias and variance."""

from __future__ import annotations

import math

from campaign.estimation.arithmetic import exp2, log2
from campaign.estimation.series import Series
from campaign.planning import rare_events
from campaign.planning.allocation import by_square_root, guarded_shares
from campaign.planning.situation import Situation, Verdict, power_of_two_below
from workers.moments.sums import REPLICATES

BIAS_SHARE = 0.5
"""The share of the target that bias may take: a quarter of its square, as in Giles (2015)."""
_LAST_BIAS_SHARE = 0.9
"""The same where there is no further level, since more samples are then the only remedy."""

SMOOTHING_SHARE = 0.3
"""The same for the bias of smoothing a statistic."""

_LEAST_PILOT_SHARE = 1 / 4
"""A fine level's pilot shrinks no further than this, or it would miss what is rare."""
_LEAST_DEAR_PILOTS = (16, 8, 8)
"""The same in samples, by level, where one may take hours. The variance of each level from the third
is also judged by those of the levels below."""
_LEAST_PILOT_WITHOUT_BIAS = 4
"""The same from the third level, where the last is the truth, so that no bias is read from them."""
_MATCHED_BLOCKS = 16
"""The pilot under moment matching, where only whole blocks are independent."""

_NEAR_TARGET = 2.5
"""Within this many targets of sampling error, an estimated bias is no longer mostly noise."""
_PLAIN_BIAS = 8
"""A bias of this many standard errors is real, however far the run is from its target."""
_WORTHWHILE = 0.98
"""A level that is not needed must bring the cost below this share, as the saving is a guess."""


def pilot_samples(s: Situation, level: int) -> float:
    """The samples of a first look at a level. They fall with the root of its cost."""
    profile = s.profile
    if profile.errors == "blocks":
        return _MATCHED_BLOCKS * profile.blocks[level]
    share = math.sqrt(s.costs[profile.only_level or 0] / s.costs[level])
    least = profile.pilot * _LEAST_PILOT_SHARE
    if profile.is_dear:
        least = _LEAST_DEAR_PILOTS[min(level, len(_LEAST_DEAR_PILOTS) - 1)]
        if profile.ends_in_truth and level > 1:
            least = _LEAST_PILOT_WITHOUT_BIAS
    samples = min(max(profile.pilot * share, least), profile.pilot)
    return max(power_of_two_below(samples), REPLICATES) if s.is_quasi else samples


def cautious_target(s: Situation, output: str) -> float:
    """The absolute target. A relative one is taken of the least that the estimate is likely to be."""
    series = s.series[output]
    size = abs(series.estimate)
    return s.target(output, max(size - series.std_error, size / 2))


def levels_wanted(s: Situation, output: str) -> int:
    """How many finer levels an output asks for in the next round.

    Until the sampling error is near the target noise passes for bias, so only sure bias counts.
    """
    series, target = s.series[output], cautious_target(s, output)
    if not target or rare_events.has_no_target_yet(s, output) or series.obstacle:
        return 0
    allowed = BIAS_SHARE * target
    if series.sure_bias > allowed:
        needed = math.ceil(log2(series.sure_bias / allowed) / series.hopeful_alpha)
        return min(max(needed, 1), s.profile.levels_at_once)
    near_target = series.std_error < _NEAR_TARGET * target
    plainly_biased = series.bias > _PLAIN_BIAS * series.std_error
    if series.bias > allowed and (near_target or plainly_biased):
        return 1
    return 1 if _another_level_pays(s, series, target) else 0


def _another_level_pays(s: Situation, series: Series, target: float) -> bool:
    """Whether a level that is not needed would save more than it costs, by leaving less bias."""
    level, bias = series.levels[-1].number + 1, series.sure_bias
    has_sampling_to_do = 0 < bias < target < series.std_error
    if level > s.max_level or s.is_quasi or not has_sampling_to_do:
        return False

    def cost(new_levels: dict[int, float], bias: float) -> float:
        shares = guarded_shares(series, new_levels, quasi=False)
        samples = by_square_root(shares, s.costs, (target - bias) * (target + bias))
        return math.fsum(n * s.costs[k] for k, n in samples.items())

    with_it = cost({level: pilot_samples(s, level)}, bias * exp2(-series.cautious_alpha))
    return with_it < _WORTHWHILE * cost({}, bias)


def lasting_bias(series: Series, target: float, new_levels: int) -> float:
    """The bias with so many more levels, once its noise has shrunk as the sampling error is going
    to."""
    lasting = target / series.std_error if series.std_error > target else 1
    bias = min(series.bias, max(series.bias * lasting, series.sure_bias))
    return bias * exp2(-series.cautious_alpha * new_levels)


def variance_allowance(s: Situation, output: str, new_levels: int) -> tuple[float, Verdict | None]:
    """The variance that an output's bias leaves room for, once so many levels have been added.

    Where no sampling can make up for the bias, it also returns the verdict for the end of the run.
    """
    series, whole = s.series[output], cautious_target(s, output)
    allowance, verdict = _allowance_beside_levels(
        s, output, new_levels, whole, _smoothing(series, whole)
    )
    if series.smoothing_bias > SMOOTHING_SHARE * whole:  # it falls with more samples, or becomes clear
        allowance = min(allowance, series.std_error * series.std_error / 2)
    return allowance, verdict


def _smoothing(series: Series, target: float) -> float:
    """The part of the target that the smoothing bias will take, once its noise has shrunk."""
    lasting = target / series.std_error if series.std_error > target else 1
    return min(series.smoothing_bias * lasting, SMOOTHING_SHARE * target)


def _allowance_beside_levels(
    s: Situation, output: str, new_levels: int, target: float, smoothing: float
) -> tuple[float, Verdict | None]:
    series = s.series[output]
    if s.profile.only_level is not None or s.profile.ends_in_truth:
        return (target - smoothing) * (target + smoothing), None
    if s.trusted_level > max(s.max_level, 2 + s.profile.sketches):
        return target * target, out_of_levels(s, output, math.nan, target)
    bias = lasting_bias(series, target, new_levels)
    can_go_finer = new_levels > 0 or series.levels[-1].number < s.max_level
    bias = smoothing + (min(bias, BIAS_SHARE * target) if can_go_finer else bias)
    if not can_go_finer and not bias <= _LAST_BIAS_SHARE * target:
        # The run will miss its target, so sample only until the bias is plain.
        error = max(target * math.sqrt(1 - BIAS_SHARE * BIAS_SHARE), series.sure_bias / _PLAIN_BIAS)
        return error * error, out_of_levels(s, output, series.bias, target)
    return (target - bias) * (target + bias), None


def out_of_levels(s: Situation, output: str, bias: float, target: float) -> Verdict:
    """The verdict on a run whose finest allowed level has too much bias, or with NaN an unknown one."""
    whose = f"{output}'s " if len(s.outputs) > 1 else ""
    verb = "exceeds" if bias > target else "leaves no room in"
    problem = f"{whose}bias {bias:.2g} {verb} rmse {target:.2g}"
    if math.isnan(bias):
        problem = "so few levels cannot show their own bias"
    remedy = "Raise budget.max_level and run again."
    if code := s.spec.user_code:
        remedy += f" If there is no finer level, set {code.name}.levels = {s.max_level + 1}."
    if s.max_level == s.profile.levels - 1:
        remedy = "No finer level can be run: loosen the target, or use a scheme with less bias."
    return Verdict("stopped", f"stopped at max_level {max(s.plan.blocks)}: {problem}. {remedy}")
