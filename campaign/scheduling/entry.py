"""The function that Dask workers run. It is installed there, so only data travels."""

from __future__ import annotations

import functools
import hashlib
import json
import pickle
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import workers
from workers.samplers.protocol import Batch
from workers.solvers import pool
from workers.solvers.code import Code
from workers.tally import Node
from workers.tasks import Chunk, Failure, Outcome, perform


@functools.cache
def version() -> str:
    """Tells apart any two installations whose samples could differ."""
    from campaign import __version__

    root = Path(workers.__file__).parent
    sources = b"".join(path.read_bytes() for path in sorted(root.rglob("*.py")))
    return f"{__version__}+{hashlib.sha256(sources).hexdigest()[:8]}"


def encode_request(chunks: list[Chunk], seconds: float) -> str:
    texts = list(dict.fromkeys(text for chunk in chunks for text in (chunk.job, chunk.prepared)))
    place = {text: i for i, text in enumerate(texts)}
    rows = [(place[c.job], place[c.prepared], c.level, c.start, c.stop) for c in chunks]
    return json.dumps({"version": version(), "texts": texts, "chunks": rows, "seconds": seconds})


def decode_outcomes(text: str) -> list[Outcome]:
    def decode(kind: str, fields: Any) -> Outcome:
        if kind == "Batch":
            nodes = list(map(Node.from_plain, fields["nodes"]))
            return Batch(nodes, tuple(fields["outputs"]), fields["seconds"], fields["skipped"])
        return Failure(**fields) if kind == "Failure" else fields

    return [decode(*row) for row in json.loads(text)]


@functools.lru_cache(2)
def _unpacked(code: bytes) -> Code:
    return Code(**pickle.loads(code))


def work(topic: str, key: str, request: str, code: bytes) -> None:
    """Pushes its answer to the coordinator, which so never waits to fetch from a frozen worker."""
    from distributed import get_worker

    worker, asked = get_worker(), json.loads(request)
    answer = {"key": key, "worker": worker.address, "version": version()}
    if asked["version"] == version():
        texts = asked["texts"]
        chunks = [Chunk(texts[job], texts[given], *rest) for job, given, *rest in asked["chunks"]]
        outcomes = perform(chunks, _unpacked(code), asked["seconds"])
        rows = [(type(x).__name__, vars(x) if is_dataclass(x) else x) for x in outcomes]
        answer["outcomes"] = json.dumps(rows)
    worker.log_event(topic, answer)


def end(token: str) -> None:
    pool.end(token)
