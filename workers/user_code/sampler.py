"""The sampler of a user's own code, be that a [sampler] or a [solver]."""

from __future__ import annotations

import contextlib
import math
import shutil
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from workers.errors import Refused, SampleFailed
from workers.sampling import control_variates
from workers.sampling.antithetics import twins_of
from workers.sampling.axes import Arrays
from workers.sampling.differences import Difference, finite_difference
from workers.sampling.greeks import by_element, requested_greeks
from workers.sampling.sampler import Profile, Sampled
from workers.schema.method import MAX_LEVEL, Greeks, Method
from workers.statistics.summing import Summer
from workers.statistics.tracking import trackings_in
from workers.streams.address import Purpose
from workers.user_code import pool
from workers.user_code.caller import PLAIN, Caller, LevelSetup
from workers.user_code.code import Code, load, refuse_while_importing
from workers.user_code.errors import BadResult, Unusable
from workers.user_code.leases import lease
from workers.user_code.process import runner_for
from workers.user_code.program import ExternalProgram, output_of
from workers.user_code.request import SampleRequest
from workers.user_code.source import Callee, CodeCoupling
from workers.user_code.table import CodeTable, with_lists

_DEFAULT_MAX_LEVEL = 16
"""A sampler whose bias never falls would otherwise be refined until its samples took for ever."""
_SMALLEST_BATCH = 16


class UserSampler:
    def __init__(
        self,
        coupling: CodeCoupling,
        method: Method,
        greeks: Greeks | None,
        statistics: Mapping[str, str],
        prepared: Mapping[str, Any],
        code: Code,
    ) -> None:
        refuse_while_importing()
        table = coupling.table
        self._coupling, self._table, self._method, self._code = coupling, table, method, code
        self._adjustment = control_variates.Adjustment.of(prepared)
        self._differences = _differences(table, greeks) if greeks else []
        self._statistics, self._trackings = statistics, trackings_in(prepared)
        self._arrays: Arrays = {}
        self.profile = self._describe()

    def _describe(self) -> Profile:
        table, method = self._table, self._method
        name, levels = table.name, table.level_count
        costs = table.costs(levels or MAX_LEVEL + 1)
        last_needed = 2 if levels is None else levels - 1
        if len(costs) <= (last_needed if method.level is None else method.level):
            raise Refused(f"{name}.cost is no positive number on level {len(costs)}. Try 2**level.")
        cores = table.cores_by_level(len(costs))
        if table.cores is not None and len(cores) < len(costs):
            raise Refused(
                f"{name}.cores is no positive number on level {len(cores)}. "
                'Try 4, or "min(2**level, 16)".'
            )
        batched = table.batch is not None  # which suggests that samples are cheap
        usual = Profile(
            table=name,
            stated_means=control_variates.stated_means(method, (), ()),
            greeks=tuple(difference.greek.name for difference in self._differences),
            samples_are_plain=not (method.antithetic or method.controls),
            errors=method.independent,
            costs=tuple(cost * len(twins_of(method)) for cost in costs),
            blocks=tuple(map(self._block, range(len(costs)))),
            only_level=method.level,
            trusted_level=last_needed,
            default_max_level=_DEFAULT_MAX_LEVEL if levels is None else last_needed,
            ends_in_truth=levels is not None,
            pilot=1024 if batched else 64,
            search=2**16 if batched else 256,
            patience=2**24 if batched else 2**20,
            levels_at_once=1,  # the next may cost as much as all the work so far
            is_dear=not batched,
            max_failures=table.max_failures if table.on_failure == "skip" else None,
            cores=cores,
            memory=table.memory,
            declared_cost=str(table.cost),
            cost_is_measured=table.is_measured,
            needs_preparation=bool(method.controls),
            notes=tuple(difference.note for difference in self._differences),
        )
        profile = self._coupling.profile(usual)
        pilot = control_variates.pilot_sizes(profile, len(method.controls)) if method.controls else {}
        return replace(profile, preparation_cost=sum(n * profile.costs[k] for k, n in pilot.items()))

    def _block(self, level: int) -> int:
        """The samples in a block. A batch halves with each level, as fine samples are few and dear."""
        batch = self._table.batch or 1
        size = max(batch >> level, min(batch, _SMALLEST_BATCH))
        return 1 << (size.bit_length() - 1) if self._method.is_quasi else size

    def _setup(self, level: int, purpose: Purpose = Purpose.SAMPLES) -> LevelSetup:
        block, coupled, sobol = (
            self.profile.blocks[level],
            self._method.is_coupled(level),
            self._method.is_quasi,
        )
        formulas = self._statistics if level < self.profile.levels else {}
        statistics = Summer(formulas, self._trackings, level, block, coupled, sobol)
        return LevelSetup(
            self._coupling.contract(level, purpose, block),
            level,
            purpose,
            block,
            batched=self._table.batch is not None,
            coupled=coupled,
            parameters=with_lists(self._table.parameters | self._table.settings),
            sobol=sobol,
            twins=twins_of(self._method),
            differences=self._differences,
            adjustment=self._adjustment,
            statistics=statistics,
            plain_too=statistics.needs_plain_values and not self.profile.samples_are_plain,
            sums_jointly=self.profile.sums_jointly,
        )

    def _request(
        self, setup: LevelSetup, start: int, stop: int, seconds: float | None
    ) -> SampleRequest:
        """The request for these blocks' moments, or with no `seconds` for their values."""
        table, cores = self._table, self.profile.cores
        return SampleRequest(
            python=table.python,
            command=table.command,
            persistent=table.persistent,
            setup=setup,
            start=start,
            stop=stop,
            seconds=math.inf if seconds is None else seconds,
            raw=seconds is None,
            cores=cores[setup.level] if cores else None,
            memory=table.memory,
            timeout=table.timeout,
            retries=table.retries,
            skip=table.on_failure == "skip" and lease.get().may_skip,
        )

    def _ask(
        self, setup: LevelSetup, start: int, stop: int, seconds: float | None, keep: int = 0
    ) -> Any:
        request = replace(self._request(setup, start, stop, seconds), keep=keep)
        try:
            reply = pool.ask(self._code, request)
        except SampleFailed as failed:
            if setup.purpose != Purpose.SAMPLES:
                raise
            about = self._coupling.describe(setup.level, failed.sample, setup.block)
            details = f"{failed.details.rstrip()}\n{about}".strip() if about else failed.details
            raise SampleFailed(failed.level, failed.sample, failed.cause, details) from None
        self._arrays = reply.layout.arrays
        return reply.result

    def arrays(self) -> Arrays:
        return self._arrays

    def probe(self, level: int) -> dict[str, list[float]]:
        return {}  # a user's code draws as it likes, so nothing can be pulled into the tails

    def sample(self, level: int, start: int, stop: int, seconds: float, keep: int = 0) -> Sampled:
        return self._ask(self._setup(level), start, stop, seconds, keep)  # type: ignore[no-any-return]

    def values(self, level: int, start: int, stop: int) -> dict[str, np.ndarray]:
        return self._ask(self._setup(level), start, stop, None)  # type: ignore[no-any-return]

    def prepare(self) -> dict[str, Any]:
        def pilot(level: int, samples: int) -> control_variates.PilotSample:
            setup = self._setup(level, Purpose.PILOT)
            try:
                values = self._ask(setup, 0, -(-samples // setup.block), None)
            except SampleFailed as failed:
                raise Refused(f"the controls' pilot failed on {failed}\n{failed.details}") from None
            if not values:
                raise Refused(f"every sample of the controls' pilot failed on level {level}.")
            control_variates.stated_means(self._method, list(values), ())
            return control_variates.PilotSample(values)

        return control_variates.fit(pilot, self.profile, self.profile.stated_means)

    def replay(self, level: int, index: int) -> dict[str, tuple[Any, Any]]:
        """Run one sample here, for a debugger: exceptions pass through, and files are kept."""
        setup, root = self._setup(level), Path(tempfile.mkdtemp(prefix="campaign-replay-"))
        folder, scratch = self._code.unpack(root.resolve()), root / "scratch"
        block = index // setup.block
        request = self._request(setup, block, block + 1, None)
        runner = runner_for(request, folder, scratch)
        with contextlib.chdir(folder), contextlib.redirect_stdout(sys.stderr):
            callee: Callee = (
                ExternalProgram(request.command, runner, request.cores) if request.command else None
            )
            if request.python:
                callee = load(request.python, folder, self._code.pickled)
            if about := self._coupling.describe(level, index, setup.block):
                print(about)
            try:
                pairs = Caller(callee, setup).block(block)
            except BadResult as error:
                kept = f"{output_of(scratch)}\nIts folder is {scratch}" if scratch.exists() else ""
                raise SampleFailed(level, index, str(error), kept) from None
            except Unusable as error:
                raise SampleFailed(level, index, str(error)) from None
            except SystemExit as error:
                raise RuntimeError(f"the {self._table.name} raised {error!r}") from error
            finally:
                runner.stop()
        if not self._table.command:
            shutil.rmtree(root, ignore_errors=True)
        else:
            print(f"The program's folder is {scratch}", file=sys.stderr)
        lane = (..., index % setup.block) if setup.batched else ...
        return {
            k: tuple(np.array(pair[:2])[lane].tolist())
            for k, pair in sorted(pairs.items())
            if not k.startswith(PLAIN)
        }


def _differences(table: CodeTable, greeks: Greeks) -> list[Difference]:
    """A finite difference for each Greek, which is all that can differentiate a user's code."""
    prefix = f"{table.name}.parameters."
    values = {prefix + k: v for k, v in table.parameters.items() if type(v) in (int, float)}
    asked = requested_greeks(greeks, lambda _: None, example=f"{prefix}length")
    return [finite_difference(greek, values[greek.key], greeks) for greek in by_element(asked, values)]
