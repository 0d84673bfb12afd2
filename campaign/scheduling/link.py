"""One connection to a Dask scheduler: sends tasks, and hears of their answers and losses."""

from __future__ import annotations

import asyncio
import contextlib
import pickle
import queue
import time
import uuid
from collections.abc import Coroutine, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from campaign.scheduling import entry
from campaign.scheduling.packing import Task
from workers.solvers.code import Code
from workers.tasks import Outcome

if TYPE_CHECKING:
    from distributed import Client, Future

_INLINE_CODE = 2**15
_SURVEY_SECONDS = 1.0

_inboxes: dict[str, queue.SimpleQueue[dict[str, Any]]] = {}
"""By link. A client has one handler for a topic, however many campaigns share it."""


def _deliver(event: tuple[float, dict[str, Any]]) -> None:
    if inbox := _inboxes.get(event[1]["key"].split("-")[1]):
        inbox.put(event[1])


@dataclass
class Flight:
    task: Task
    future: Future[None]
    sent: float
    repeated: bool = False
    """Whether its chunks have been handed out again, since it took so long."""


@dataclass(frozen=True)
class Arrival:
    task: Task
    outcomes: list[Outcome] | None = None
    """None if the task was lost."""
    blame: str = ""
    """Why it was lost, if the task itself may be the cause."""
    repeated: bool = False


class Lost(Exception):
    """The scheduler has gone."""


class Link:
    def __init__(self, client: Client, code: Code) -> None:
        self._client, self._id, self._topic = client, uuid.uuid4().hex, f"campaign-{client.id}"
        self._inbox = _inboxes[self._id] = queue.SimpleQueue()
        self.flights: dict[str, Flight] = {}
        self.incompatible: dict[str, str] = {}
        """Workers that are not used, and why."""
        self._threads: dict[str, int] = {}
        self._survey: Any = None
        self._surveyed, self._count, self._token = 0.0, 0, code.token
        client.subscribe_topic(self._topic, _deliver)
        self._code: Any = pickle.dumps(vars(code) | {"files": dict(code.files)})
        if len(self._code) > _INLINE_CODE:  # as a task's result it is copied once to each worker
            self._code = client.submit(bytes, self._code, key=f"campaign-{self._id}-code")
        self._refresh(wait=5)

    @property
    def slots(self) -> int:
        return sum(n for worker, n in self._threads.items() if worker not in self.incompatible)

    def _in_background(self, request: Coroutine[Any, Any, Any]) -> Any:
        loop: Any = self._client.loop
        return asyncio.run_coroutine_threadsafe(request, loop.asyncio_loop)

    def _refresh(self, wait: float = 0) -> None:
        """Asks who the workers are, without waiting for a scheduler that may be frozen."""
        client = self._client
        if client.status != "running" or client.scheduler is None:
            raise Lost
        if self._survey is None and time.monotonic() - self._surveyed > _SURVEY_SECONDS / (
            1 + 9 * (not self.slots)
        ):
            self._survey = self._in_background(_ask_threads(client))
            self._surveyed = time.monotonic()
        if self._survey is not None and (wait or self._survey.done()):
            try:
                self._threads, self._survey = self._survey.result(wait), None
            except TimeoutError:
                pass
            except Exception as error:
                raise Lost from error
        if self._survey is not None and time.monotonic() - self._surveyed > 120:
            raise Lost

    def send(self, task: Task) -> None:
        """One key prefix, since the scheduler never forgets one, and a fresh suffix each time."""
        self._count += 1
        key = f"campaign-{self._id}-{self._count}"
        request = entry.encode_request([chunk for _, chunk in task.parts], task.limit)
        only = [w for w in self._threads if w not in self.incompatible] if self.incompatible else None
        try:
            future = self._client.submit(
                entry.work, self._topic, key, request, self._code, key=key, workers=only
            )
        except Exception as error:
            for run, chunk in task.parts:
                run.give_back(chunk)
            raise Lost from error
        self.flights[key] = Flight(task, future, time.monotonic())

    def receive(self, timeout: float) -> Iterator[Arrival]:
        """Raises Lost, after which `close` gives back the tasks in flight."""
        with contextlib.suppress(queue.Empty):
            answer = self._inbox.get(timeout=timeout)
            while True:
                if flight := self.flights.pop(answer["key"], None):
                    flight.future.release()
                    yield self._arrival(flight, answer)
                answer = self._inbox.get_nowait()
        self._refresh()
        for key, flight in list(self.flights.items()):
            if flight.future.status == "cancelled":
                raise Lost
            if flight.future.status == "error":
                del self.flights[key]
                yield Arrival(
                    flight.task, None, repr(flight.future.exception(5))[:300], flight.repeated
                )

    def _arrival(self, flight: Flight, answer: dict[str, Any]) -> Arrival:
        if "outcomes" in answer:
            return Arrival(
                flight.task, entry.decode_outcomes(answer["outcomes"]), repeated=flight.repeated
            )
        self.incompatible[answer["worker"]] = (
            f"has mlmc-campaign {answer['version']}, not {entry.version()}"
        )
        return Arrival(flight.task, repeated=flight.repeated)

    def close(self, ending: bool) -> list[Task]:
        """Returns the tasks that were in flight. At the end, stops the user's code on the workers."""
        del _inboxes[self._id]
        flights, self.flights = list(self.flights.values()), {}
        with contextlib.suppress(Exception):  # the scheduler may be gone
            for flight in flights:
                flight.future.release()
            if ending and self._client.status == "running":
                self._in_background(_end_on_workers(self._client, self._token)).result(3)
        return [flight.task for flight in flights if not flight.repeated]


async def _end_on_workers(client: Client, token: str) -> None:
    await client.run(entry.end, token, on_error="ignore")


async def _ask_threads(client: Client) -> dict[str, int]:
    return await client.scheduler.ncores_running()  # type: ignore[no-any-return, union-attr]
