"""The process in which a user's code runs, so that a crash or a hang costs one sample and no worker."""

from __future__ import annotations

import mmap
import os
import shutil
import struct
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from workers import moments
from workers.errors import Refused, SampleFailed
from workers.samplers.protocol import Batch
from workers.solvers.code import load
from workers.solvers.external import BadResult, Program, output_of
from workers.solvers.solver import Order, Pairs, Solver, not_finite
from workers.tally import Node, Tally

PROGRESS = struct.Struct("qd")
"""The block that a host is working on, or -1, and when it began."""
KEPT_FAILURES = 5


@dataclass(frozen=True)
class Request:
    python: str | None
    command: tuple[str, ...] | None
    order: Order
    start: int
    stop: int
    seconds: float
    skip: bool
    raw: bool = False
    """Whether to return the values themselves rather than their moments."""
    fatal: Mapping[int, SampleFailed] = field(default_factory=dict)
    """Blocks that are known to kill or hang the process."""


def failure(order: Order, index: int, cause: str, scratch: Path, details: str = "") -> SampleFailed:
    """Keeps a failed program's folder, on the machine where it ran, for the first few failures."""
    if scratch.exists():
        details, kept = output_of(scratch), Path(f"{scratch.parents[1]}-failed")
        kept.mkdir(mode=0o700, exist_ok=True)
        place = kept / f"level-{order.stream.level}-sample-{index}"
        if len(os.listdir(kept)) < KEPT_FAILURES and not place.exists():
            shutil.move(scratch, place)
            details += f"\nIts folder is kept on {os.uname().nodename}: {place}"
    if order.batched:
        cause = f"in the batch of {order.block} that starts here, {cause}"
    return SampleFailed(order.stream.level, index * order.block, cause, details.strip())


class Host:
    def __init__(self, folder: Path, pickled: bytes | None, home: Path) -> None:
        self._folder, self._pickled, self._scratch = folder, pickled, home / "scratch"
        with open(home / "progress", "r+b") as file:
            self._progress = mmap.mmap(file.fileno(), PROGRESS.size)
        self._functions: dict[str, Callable[..., Any]] = {}

    def serve(self, connection: Connection) -> None:
        os.chdir(self._folder)
        while True:
            request = connection.recv()
            try:
                answer = self._answer(request)
            except (SampleFailed, Refused) as error:
                answer = error
            PROGRESS.pack_into(self._progress, 0, -1, 0)
            connection.send(answer)

    def _function(self, request: Request) -> Callable[..., Any]:
        if request.python is None:
            return Program(request.command or (), self._folder, self._scratch)
        if request.python not in self._functions:
            try:
                self._functions[request.python] = load(request.python, self._folder, self._pickled)
            except (Exception, SystemExit) as error:
                raise Refused(
                    f"{request.python} could not be loaded on a worker: {error!r}. Install what it "
                    f"imports there, and list its files in sampler.files.\n{self._trace(error)}"
                ) from None
        return self._functions[request.python]

    def _trace(self, error: BaseException) -> str:
        """From the user's first frame on, with paths as the user knows them."""
        trace, ours = error.__traceback__, (str(Path(__file__).parent), "<frozen")
        while trace and trace.tb_frame.f_code.co_filename.startswith(ours):
            trace = trace.tb_next
        text = "".join(traceback.format_exception(type(error), error, trace))
        return text.replace(f"{self._folder}/", "")[-8000:]

    def _blocks(self, request: Request, solver: Solver, skipped: list[SampleFailed]) -> Iterator[Pairs]:
        """Each block's samples but for those that are skipped."""
        order, began = request.order, time.monotonic()
        for index in range(request.start, request.stop):
            now = time.monotonic()
            if index > request.start and now - began > request.seconds:
                return
            PROGRESS.pack_into(self._progress, 0, index, now)
            pairs: Pairs = {}
            failed = request.fatal.get(index)
            try:
                pairs = {} if failed else solver.block(index)
            except BadResult as error:
                failed = failure(order, index, str(error), self._scratch)
            except (Exception, SystemExit) as error:
                cause = f"the sampler raised {type(error).__name__}: {str(error)[:300]}"
                failed = failure(order, index, cause, self._scratch, self._trace(error))
            bad, cause = not_finite(pairs)
            if cause and order.batched:
                failed = SampleFailed(
                    order.stream.level, index * order.block + int(bad.argmax()), cause
                )
                pairs = {name: (fine[~bad], coarse[~bad]) for name, (fine, coarse) in pairs.items()}
            elif cause:
                failed, pairs = failure(order, index, cause, self._scratch), {}
            if failed and not request.skip:
                raise failed
            if failed and len(skipped) < KEPT_FAILURES:
                skipped.append(failed)
            yield pairs

    def _answer(self, request: Request) -> Any:
        order, solver = request.order, Solver(self._function(request), request.order)
        began, tally, raw = time.perf_counter(), Tally(), []
        names: tuple[str, ...] = ()
        skipped: list[SampleFailed] = []
        for index, pairs in enumerate(self._blocks(request, solver, skipped), request.start):
            names = names or tuple(sorted(pairs))
            if pairs and pairs.keys() != set(names):
                cause = (
                    f"the outputs were {list(names)} and then {sorted(pairs)}. They must not change."
                )
                raise failure(order, index, cause, self._scratch)
            rows = [pairs[name] for name in names] if pairs else []
            if request.raw:
                raw += [np.reshape(rows, (len(rows), 2, -1))] if rows else []
            else:
                tally.add(Node(index, 1, _moments(rows, order, index)))
        shutil.rmtree(self._scratch, ignore_errors=True)
        if request.raw:
            return dict(zip(names, np.concatenate(raw, axis=2), strict=True)) if raw else {}
        causes = [(failed.sample, failed.cause) for failed in skipped]
        return Batch(tally.nodes, names, time.perf_counter() - began, causes)


def _moments(rows: list[tuple[Any, Any]], order: Order, index: int) -> moments.Moments:
    if not rows:
        return moments.EMPTY
    if not order.batched and not order.sobol:
        return moments.of_sample(*zip(*rows, strict=True))
    fine, coarse = np.reshape(rows, (len(rows), 2, -1)).swapaxes(0, 1)
    return moments.of_block(fine, coarse, index * order.block, order.sobol)
