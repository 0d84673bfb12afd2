"""Plays a run's real planner to its verdict, on moments made up to agree with the pilot.

A scalar stands in for each output. Each rehearsal draws its levels' true means and variances from what
the pilot leaves possible, and extends them to finer levels by the fitted rates. The spread of the
outcomes is the forecast's range.
"""

from __future__ import annotations

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace

from campaign.estimation.series import Series
from campaign.estimation.telescoping import TelescopingSum
from campaign.forecasting.group_rehearsal import rehearse_groups
from campaign.forecasting.observed import Observed, Rehearsal, ending_at
from campaign.forecasting.simulated_levels import SimulatedOutput, sobol_power
from campaign.forecasting.stand_ins import adding_up, groups_in, moments_of
from campaign.forecasting.weighted_rehearsal import rehearse_passes
from campaign.planning.choice import to_target
from campaign.planning.situation import Plan, Situation, Verdict
from workers.moments.sums import Moments
from workers.sampling.sampler import Profile

REHEARSALS = 21
_MOST_ROUNDS = 300


def _deciding(s: Situation, outputs: Mapping[str, Series]) -> list[str]:
    """The outputs that ask most of some level, or have most bias. The rest change no plan."""
    needs = {}
    for i, (name, series) in enumerate(outputs.items()):
        target = s.target(name, series.estimate) or 1e-150
        stds = {k.number: math.sqrt(k.share * k.samples) / target for k in series.levels}
        total = math.fsum(std * math.sqrt(s.costs[k]) for k, std in stds.items())
        of_levels = (stds.get(k, 0) * total for k in s.moments)
        needs[i, name] = [*of_levels, series.bias / target, float(not total)]
    columns = zip(*needs.values(), strict=True)
    return [name for _, name in sorted({max(zip(x, needs, strict=True))[1] for x in columns})]


def _play(
    last: Situation, known: Mapping[tuple[int, int], Moments], outputs: Sequence[SimulatedOutput]
) -> Rehearsal:
    """Play the planner from its first round to its verdict.

    The run has the pilot's seed, so where it takes the same samples it sees the `known` moments.
    """
    s = replace(last, moments={}, plan=Plan({}))
    sizes = last.profile.blocks
    made, rounds = dict(known), 0
    tried = sum(n * sizes[k] for k, n in last.plan.blocks.items())
    unskipped = sum(moments.samples for moments in last.moments.values()) / tried
    while isinstance(decision := to_target(s), Plan) and rounds < _MOST_ROUNDS:
        for k, blocks in decision.blocks.items():
            if (k, blocks) not in made:
                n = math.ceil(blocks * sizes[k] * unskipped)
                groups = max(groups_in(s.profile, k, n), 1)
                made[k, blocks] = moments_of([x.level(k, n, groups) for x in outputs], s.profile)
        if decision.probes:  # which the pilot did not make, so they are taken to find nothing
            tails = {**s.tails, **{k: {} for k in decision.probes}}
            s = replace(s, tails=tails, overhead=s.overhead + s.cost_of_probes(decision.probes))
        s = replace(s, moments={k: made[k, n] for k, n in decision.blocks.items()}, plan=decision)
        rounds += 1
    if isinstance(decision, Plan):
        decision = Verdict("stopped", "is unlikely to reach its target. Loosen that, or set a budget.")
    return ending_at(s, rounds, decision)


def _rehearse_levels(seen: Observed, lucks: Sequence[random.Random]) -> list[Rehearsal]:
    # A solver whose pilot did not come to its groups is forecast by levels, which cost no less.
    chosen, profile = _deciding(seen.last, seen.stand_ins), _by_pairs(seen.last.profile)
    if not chosen:
        return [ending_at(seen.last, 1, seen.verdict or _left_out(seen.last.steering))] * len(lucks)
    known = {
        key: moments_of([adding_up(own[name], seen.stand_ins[name]) for name in chosen], profile)
        for key, own in seen.levels.items()
        if all(name in own for name in chosen)
    }
    s = replace(seen.last, profile=profile, estimator=TelescopingSum(profile), outputs=chosen)
    s = replace(s, was_weightable=seen.last.may_be_weighted)
    outputs = [(_added_up(seen.stand_ins[name]), _sobol_powers(seen, name)) for name in chosen]
    played = [_play(s, known, [SimulatedOutput(*output, luck) for output in outputs]) for luck in lucks]
    if unknown := [name for name in seen.last.steering if name not in seen.stand_ins]:
        return [replace(own, verdict=seen.verdict or _left_out(unknown)) for own in played]
    return played


def _by_pairs(profile: Profile) -> Profile:
    return replace(profile, groups=(), costs=profile.costs[: profile.levels])


def _added_up(series: Series) -> Series:
    return replace(series, levels=[adding_up(level, series) for level in series.levels])


def _left_out(outputs: Sequence[str]) -> Verdict:
    names = ", ".join(outputs[:3]) + (" and others" if outputs[3:] else "")
    return Verdict(
        "stopped",
        f"left out {names}, of which the pilot has no estimate, so the cost may be far higher. "
        "Raise --seconds.",
    )


def _sobol_powers(seen: Observed, output: str) -> dict[int, float]:
    """For each level, the power of the samples by which Sobol points have cut an output's variance."""
    if not seen.last.is_quasi:
        return {}
    rounds = [own[output] for own in seen.levels.values() if output in own]
    return {
        level.number: sobol_power([k for k in rounds if k.number == level.number])
        for level in seen.stand_ins[output].levels
    }


def rehearse(seen: Observed) -> list[Rehearsal]:
    """A low, the median and a high rehearsal of a run. The freak at each end is left out."""
    if seen.outcomes is None:
        lucks = [random.Random(i) for i in range(REHEARSALS)]
        play = rehearse_passes if seen.last.estimator.makes_passes else _rehearse_levels
        played = (rehearse_groups if seen.last.estimates.fits else play)(seen, lucks)
        ranked = sorted(played, key=lambda rehearsal: rehearsal.cost)
        seen.outcomes = [ranked[1], ranked[REHEARSALS // 2], ranked[-2]]
    return seen.outcomes
