"""Where the work goes: a cluster in this process, a scheduler's address, or the user's client."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from campaign.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10


class Cluster(Protocol):
    @property
    def is_local(self) -> bool:
        """Whether its workers are threads of this process, so that a little work needs no Dask."""

    @property
    def patience(self) -> float:
        """Seconds for which to try again after losing the scheduler."""

    def connect(self) -> contextlib.AbstractContextManager[Client]:
        """Called again after a loss, to reconnect or rebuild. Raises OSError if it cannot."""

    def scale(self, seconds: float) -> None:
        """Told now and then how many seconds of work, for one thread, are expected to remain."""


@dataclass(frozen=True)
class Local:
    """Threads are enough: kernels release the GIL, and users' code has processes of its own."""

    threads: int | None = None
    is_local = True
    patience = 30.0

    @contextlib.contextmanager
    def connect(self) -> Iterator[Client]:
        import dask
        from dask.system import CPU_COUNT
        from distributed import Client, LocalCluster
        from distributed.comm import inproc

        inproc.global_manager._ip = "127.0.0.1"  # or Dask asks the network for our address
        settings = {
            "distributed.worker.profile.enabled": False,
            "distributed.admin.system-monitor.gil.enabled": False,
            "distributed.admin.system-monitor.interval": "10s",
            "distributed.admin.tick.interval": "1s",
            "distributed.admin.tick.limit": "1h",
            "distributed.scheduler.worker-ttl": None,
            "distributed.scheduler.http.routes": [],
            "distributed.worker.http.routes": [],
        }
        with contextlib.ExitStack() as stack:
            with dask.config.set(settings):
                cluster = LocalCluster(
                    n_workers=1,
                    threads_per_worker=self.threads or CPU_COUNT,
                    processes=False,
                    protocol="inproc",
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    worker_dashboard_address="127.0.0.1:0",
                )
            stack.enter_context(cluster)
            client = Client(cluster, set_as_default=False)
            stack.callback(client.close)
            yield client

    def scale(self, seconds: float) -> None:
        """Its size is fixed."""


@dataclass(frozen=True)
class Remote:
    address: str
    is_local = False
    patience = 300.0

    @contextlib.contextmanager
    def connect(self) -> Iterator[Client]:
        from distributed import Client

        client = Client(self.address, timeout=_CONNECT_SECONDS, set_as_default=False)
        try:
            yield client
        finally:
            client.close(timeout=5)

    def scale(self, seconds: float) -> None:
        """Its size is not ours to change."""


@dataclass(frozen=True)
class Borrowed:
    """The user's client, which is left open. If it has closed, another goes to the same address."""

    client: Client
    address: str
    is_local = False
    patience = 60.0

    @contextlib.contextmanager
    def connect(self) -> Iterator[Client]:
        from distributed import Client

        if self.client.status == "running":
            yield self.client
            return
        security = self.client.security
        client = Client(self.address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security)
        try:
            yield client
        finally:
            client.close(timeout=5)

    def scale(self, seconds: float) -> None:
        """Its size is not ours to change."""


def choose(
    workers: int | None = None, client: Client | None = None, scheduler: str | None = None
) -> Cluster:
    if sum(choice is not None for choice in (workers, client, scheduler)) > 1:
        raise InputError("give only one of workers, a client, a scheduler and a cluster file.")
    if client is not None:
        if getattr(client, "status", None) != "running" or client.asynchronous:
            raise InputError(
                "client must be a distributed.Client that is running, and not asynchronous."
            )
        return Borrowed(client, client.scheduler_info()["address"])
    if scheduler is not None:
        return Remote(scheduler)
    if workers is not None and (
        isinstance(workers, bool) or not hasattr(workers, "__index__") or workers < 1
    ):
        raise InputError(f"workers must be a whole number, at least 1, not {workers!r}.")
    return Local(workers and int(workers))
