"""One run from round to round: its state, its plans and its verdict. `run.py` adds its chunks."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from campaign.definition.campaign import Point
from campaign.definition.spec import digest, job_of
from campaign.planning import placing
from campaign.planning.budget import before_preparation
from campaign.planning.choice import estimator_for
from campaign.planning.retargeting import cut_short
from campaign.planning.situation import Plan, Situation, Verdict, costs_as_counted
from campaign.planning.summary import summarise
from campaign.scheduling import timing
from campaign.scheduling.definitions import as_defined, definition_of, has_work
from campaign.scheduling.keeping import RunKept
from campaign.scheduling.outputs import RunOutputs
from campaign.scheduling.samples import RunSamples
from campaign.scheduling.statistics import RunStatistics
from storage.kept import KeptFiles
from workers import encoding
from workers.sampling.sampler import DEFINITION
from workers.tasks import Failure

_IN_HISTORY = ("levels", "samples", "cost", "estimate", "std_error", "bias")
_NO_PART_IN_PLANS = {
    "sampler": ("settings",),
    "solver": ("settings", "umbridge", "concurrency", "timeout", "retries", "persistent", "memory"),
}
"""A change to these leaves the round under way as it is. Stored goals count a sampler's other keys."""

RunPlanner = Callable[[Situation], Plan | Verdict | None]
"""A planner that may answer None, if the run is to wait for `proceed`."""


def goal_of(point: Point) -> str:
    """A hash of all that a run's verdict depends on. The time allowed counts only without a target."""
    data = point.spec.as_data()
    data.pop("keep_samples", None)
    for table, keys in _NO_PART_IN_PLANS.items():
        for key in keys:
            data.get(table, {}).pop(key, None)
    if point.spec.has_target:
        data.get("budget", {}).pop("max_time", None)
    return digest(data | {"budget": data.get("budget", {})})


class Rounds:
    """Holds a run's state, and asks the planner for the next round whenever one is complete."""

    def __init__(
        self,
        point: Point,
        planner: RunPlanner,
        state: Mapping[str, Any] | None,
        changes: int = 0,
        files: KeptFiles | None = None,
    ) -> None:
        """`state` is what the method of that name gave, if the run has been worked on before.

        `changes` counts the changes to the sampler's code that the store has accepted, and `files`
        takes the samples that are kept.
        """
        self._definition = definition_of(state)
        self.point, self._planner = as_defined(point, self._definition), planner
        point = self.point
        self._job = json.dumps(job_of(point.spec.as_data()))
        self._goal = goal_of(point)
        self._given = json.dumps({"definition": self._definition})
        """The preparation, the round's settings and the statistics' state, as chunks carry them."""
        self._still_good: list[str] = []
        """What earlier chunks were given, if their outcomes are no different for it."""
        self._ceilings: Mapping[int, int] = {}
        """By level, the blocks beyond which no work goes ahead until the statistics are placed."""
        self._errand_is_unsent = False
        """Whether a preparation or a probe is still to be sent."""
        self.is_waiting = False
        """Whether its round has ended, and the next is to be planned with those of other runs."""
        self.due: Mapping[int, int] = {}
        self.likely: Mapping[int, int] = {}
        """Blocks that a later round is expected to want: those to begin now, and those for idle
        slots."""
        self._summary_is_stale = False
        stored = state if state and has_work(state) else {}
        self._restore(stored, changes)
        self.kept = RunKept(point, state or {}, files, self.samples, self.outputs)
        self.statistics = RunStatistics(point, stored, self.samples, self.kept)
        if stored:
            self._review(stored["goal"])
        self.samples.want(self.plan.blocks)

    def _restore(self, state: Mapping[str, Any], changes: int) -> None:
        self.status: str = state.get("status", "pending")
        self.message: str = state.get("message", "")
        self.failure: dict[str, Any] | None = state.get("failure")
        self.outputs = RunOutputs(self.point, state)
        self._prepared: dict[str, Any] | None = state.get("prepared")
        self._tails: dict[int, Any] = by_level(state.get("tails", {}))
        self._overhead: float = state.get("overhead", 0.0)
        plan = state.get("plan", {"blocks": {}})
        self.plan = Plan(**plan | {"blocks": by_level(plan["blocks"])})
        self._measured_costs: list[float] | None = state.get("costs")
        self._round_is_recorded: bool = state.get("recorded", True)
        self.samples = RunSamples(state, self.point.profile, changes)
        self._history: list[dict[str, Any]] = state.get("history", [])
        self.summary: dict[str, Any] = state.get("summary", {})

    def state(self) -> dict[str, Any]:
        """The whole run, as the journal keeps it. Its keys are part of the store's format."""
        is_ahead_a_burden = self.status == "converged" and self.outputs.are_large
        return {
            "status": self.status,
            "message": self.message,
            "failure": self.failure,
            "goal": self._goal,
            **self.outputs.state(),
            "definition": self._definition,
            "prepared": self._prepared,
            "tails": self._tails,
            "overhead": self._overhead,
            "plan": asdict(self.plan),
            "costs": self._measured_costs,
            "recorded": self._round_is_recorded,
            "history": self._history,
            "summary": self.current_summary(),
            **self.samples.state(with_ahead=not is_ahead_a_burden),
            **self.statistics.state(),
            **self.kept.state(),
        }

    def _review(self, former_goal: str) -> None:
        """Withdraw a stored verdict that no longer stands."""
        if former_goal != self._goal:
            self._change_goal()
        elif self.status == "converged" and (self._is_in_doubt() or self.kept.redraws()):
            self.status = "running"

    def _is_in_doubt(self) -> bool:
        """Whether a converged run has skipped samples or changed code, or broke a rule made since."""
        profile, levels = self.point.profile, self.samples.levels.values()
        if self.samples.witnesses.code_has_changed or any(level.has_holes for level in levels):
            return True
        if self._definition == DEFINITION:
            return False
        self.samples.want(self.plan.blocks)
        lacks_levels = max(self.plan.blocks) < self.situation().trusted_level
        return bool(profile.flaw) or (profile.only_level is None and lacks_levels)

    def _change_goal(self) -> None:
        existing = range(len(self.point.profile.costs))
        ends = {k: x.tally.end for k, x in self.samples.levels.items() if x.tally.end and k in existing}
        self.plan = cut_short(self.plan, ends, self.point.profile)
        self.status = "running" if ends else "pending"
        if len(self._measured_costs or ()) != len(existing):
            self._measured_costs = None
        self._summary_is_stale = True

    @property
    def label(self) -> str:
        return self.point.label

    # Rounds.

    def start(self) -> None:
        """Carry on from wherever it was, unless it has met this very target."""
        if self.status == "converged":
            return
        self.status, self.message, self.failure = "running", "", None
        self._summary_is_stale = True
        if self.samples.witnesses.code_has_changed:
            self.samples.replay_for_changes()
        self.samples.retry_skipped()
        if not self.samples.witnesses.replays:
            self.samples.witnesses.replays = self.kept.redraws()
        if self.outputs.problem:
            self.fail(Failure(self.outputs.problem))
        elif not self._may_keep(self.plan):
            return
        elif self._is_unprepared and (verdict := before_preparation(self.situation())):
            self.finish(verdict)
        else:
            self._add_statistics()
            self._errand_is_unsent = self._is_unprepared
            if not self._is_unprepared:
                self._advance()

    @property
    def _is_unprepared(self) -> bool:
        return self.point.profile.needs_preparation and self._prepared is None

    def situation(self, with_ahead: bool = False) -> Situation:
        profile = self.point.profile
        moments = {k: self.statistics.total(k, x) for k, x in self.samples.tallies(with_ahead).items()}
        costs = costs_as_counted(profile.costs, moments)
        overhead = self._overhead
        if profile.cost_is_measured and self._measured_costs:
            costs = self._measured_costs
            overhead *= costs[0] / profile.costs[0]
        return Situation(
            spec=self.point.spec,
            profile=profile,
            estimator=estimator_for(self.point.spec, profile, self.outputs.have_statistics),
            outputs=self.outputs.names,
            moments=moments,
            plan=self.plan,
            costs=costs,
            overhead=overhead,
            sizes=(self._prepared or {}).get("sizes", {}),
            tails=dict(self._tails),
            arrays=self.outputs.arrays,
            trackings=dict(self.statistics.trackings),
        )

    def missing_probes(self) -> tuple[int, ...]:
        return tuple(level for level in self.plan.probes if level not in self._tails)

    def _round_is_over(self) -> bool:
        witnesses = self.samples.witnesses
        if witnesses.replays or self.missing_probes() or not self.samples.is_complete:
            return False
        witnesses.replay_if_suspect()
        return not witnesses.replays

    def _advance(self) -> None:
        """End rounds and plan new ones, until a round has work in it or the run ends or waits."""
        while self.status == "running" and not self.is_waiting and self._round_is_over():
            self._follow(self._decide(self._end_round()))
        self._errand_is_unsent = bool(self.missing_probes())
        given = {**(self._prepared or {}), **self.plan.settings, **self.statistics.for_workers()}
        self._given = encoding.dumps({**given, "definition": self._definition})
        self._ceilings = placing.ceilings(self.situation()) if self.point.spec.statistics else {}

    def proceed(self, decision: Plan | Verdict) -> None:
        """Carry on from waiting."""
        self.is_waiting = False
        self._follow(decision)
        self._advance()

    def _follow(self, decision: Plan | Verdict | None) -> None:
        if decision is None:
            self.is_waiting = True
        elif isinstance(decision, Verdict):
            self.finish(decision)
        elif self._may_keep(decision):
            if self.point.spec.statistics:
                decision, placements = placing.before_round(self.situation(), decision)
                self._place(placements)
            sums_afresh = decision.settings != self.plan.settings
            if sums_afresh:
                self._overhead = self.situation().cost_of(self.plan.blocks)
                self.samples.discard()
            has_work = sums_afresh or decision.probes or decision.blocks != self.plan.blocks
            self._summary_is_stale |= decision.memory != self.plan.memory  # which has the weights
            self.plan, self._round_is_recorded = decision, not has_work
            self.samples.want(decision.blocks)

    def _add_statistics(self) -> None:
        """Begin those that are new to the run, from its kept samples as far as they go."""
        if unplaced := self.statistics.add_new():
            placings = self.situation().estimates.placings
            self._place({key: used for name, key in unplaced.items() if (used := placings[name].used)})

    def _place(self, placements: placing.Placements) -> None:
        if self.statistics.place(placements):
            self._still_good = []
        elif placements:  # no chunk has gone beyond the pilots, which serve any placement
            self._still_good.append(self._given)
        self._summary_is_stale |= bool(placements)

    def _may_keep(self, plan: Plan) -> bool:
        """Stop the run if the plan would keep too many samples."""
        if refusal := self.kept.refusal(plan.blocks):
            self.finish(Verdict("stopped", f"stopped before its next round: {refusal}"))
        return not refusal

    def _end_round(self) -> Situation:
        """Fix the round's measured costs and add it to the history, unless that was done before."""
        is_new = not self._round_is_recorded
        if self.point.profile.cost_is_measured and (is_new or not self._measured_costs):
            self._measured_costs = timing.measured(self.point.profile, self.samples.timer.per_sample())
        situation = self.situation()
        if is_new:
            self._summarise(situation)
            keys = (*_IN_HISTORY, "outputs") if self.point.spec.statistics else _IN_HISTORY
            self._history.append({key: self.summary[key] for key in keys if key in self.summary})
            self._round_is_recorded = True
        return situation

    def _decide(self, situation: Situation) -> Plan | Verdict | None:
        if flaw := self.samples.witnesses.flaw():
            return Verdict("failed", f"failed: {flaw}")
        if excess := self.samples.skips.excess(situation):
            if example := excess.example:
                self.failure = {"level": example.level, "sample": example.sample, "details": ""}
            return Verdict("failed", excess.message)
        if self.point.spec.statistics:
            if look := placing.first_look(situation):
                return look
            if moves := placing.needed_moves(situation):
                if isinstance(moves, Verdict):
                    return moves
                self._place(moves)
                return self.plan
        return self._planner(situation)

    def finish(self, verdict: Verdict) -> None:
        self.status, self.message = verdict.status, verdict.message

    def cut_off(self, verdict: Verdict) -> None:
        """End in the middle of a round, and report on every sample there is, asked for or not."""
        self.finish(verdict)
        self._summarise(self.situation(with_ahead=True), with_ahead=True)

    def fail(self, failure: Failure) -> None:
        at = ""
        if failure.level is not None:
            at = f" on {self.point.profile.place(failure.level)}, sample {failure.sample}"
        self.failure = {"level": failure.level, "sample": failure.sample, "details": failure.details}
        self.finish(Verdict("failed", f"failed{at}: {failure.cause}"))

    # Figures.

    def cost_of_all_samples(self) -> float:
        """The run's cost with that of its work ahead."""
        tallies = self.samples.tallies(with_ahead=True)
        return self.situation().cost_of({k: tally.blocks for k, tally in tallies.items()})

    def current_summary(self) -> dict[str, Any]:
        if self._summary_is_stale:
            self._summarise(self.situation())
        return self.summary

    def _summarise(self, situation: Situation, with_ahead: bool = False) -> None:
        finished = {k: tally.blocks for k, tally in self.samples.tallies(with_ahead).items()}
        self.summary = summarise(situation, finished)
        self.kept.count(with_ahead)
        self.summary["warnings"] += self.samples.skips.warnings(situation)
        self.summary["warnings"] += self.samples.witnesses.warnings()
        self._summary_is_stale = False


def by_level(table: Mapping[Any, Any]) -> dict[int, Any]:
    """A table by level as it comes from JSON, with whole numbers for its keys again."""
    return {int(level): value for level, value in table.items()}
