"""A small process that forks hosts in milliseconds, and leaves nothing behind when its worker goes.

The worker holds the other end of its socket. However the worker ends, that closes, and every process
in each host's session is killed.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import socket
import sys
import traceback
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NoReturn

import psutil

from workers.solvers.host import Host


def kill_sessions(sessions: set[int]) -> None:
    """Twice, in case something forks meanwhile."""
    for pid in (pid for _ in range(2) for pid in psutil.pids()):
        with contextlib.suppress(OSError):
            if pid != os.getpid() and os.getsid(pid) in sessions:
                os.kill(pid, signal.SIGKILL)


def _keep(connection: Connection, folder: Path, pickled: bytes | None, home: Path) -> NoReturn:
    """Leads a host's session, and tells the worker how the host ended."""
    try:
        os.setsid()
        if host := os.fork():
            status = os.waitstatus_to_exitcode(os.waitpid(host, 0)[1])
            kill_sessions({os.getpid()})
            connection.send(status)
        else:
            connection.send(os.getpid())
            Host(folder, pickled, home).serve(connection)
    except (EOFError, ConnectionError):
        pass
    except BaseException:
        traceback.print_exc()
    os._exit(1)


def main() -> None:
    worker, root, folder = (
        socket.socket(fileno=int(sys.argv[1])),
        Path(sys.argv[2]),
        Path(sys.argv[3]),
    )
    pickled = (root / "callable").read_bytes() if (root / "callable").exists() else None
    keepers: set[int] = set()
    # A batch system signals every process of a job. This one outlasts the worker, to clear up.
    signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        while (message := socket.recv_fds(worker, 8, 1))[0]:
            if not (keeper := os.fork()):
                worker.close()
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                os.set_inheritable(message[1][0], False)
                _keep(Connection(message[1][0]), folder, pickled, root / message[0].decode())
            os.close(message[1][0])
            keepers = {keeper, *(pid for pid in keepers if not os.waitpid(pid, os.WNOHANG)[0])}
    finally:
        kill_sessions(keepers)
        shutil.rmtree(root, ignore_errors=True)
