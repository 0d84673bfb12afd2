"""The journal: named JSON entries, of which the latest version counts, in create-only records.

Whoever creates the next record is the writer, so a second one is fenced out by the same act that
commits. Each entry is whole in itself: losing a record only takes some back to an earlier version.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from storage import records
from storage.backend import Backend
from storage.errors import Fenced, StoreRefused
from storage.records import Record, key_of

COMPACT_AFTER = 200
"""Records since the last snapshot."""
_READ_ATTEMPTS = 20


def dumps(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def file_name(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class Journal:
    def __init__(self, backend: Backend) -> None:
        """Reads it as of one moment, even while it is written. Runs none of the code in it."""
        self.backend = backend
        try:
            for attempt in range(_READ_ATTEMPTS):
                if self._read(last_try=attempt == _READ_ATTEMPTS - 1):
                    break
        except NotADirectoryError:
            raise StoreRefused(f"{backend.location} is not a folder. Choose another store.") from None
        except OSError as error:
            raise StoreRefused(f"{backend.location} cannot be read: {error}") from None

    def numbers(self) -> list[int]:
        found = map(records.number_of, self.backend.names("journal"))
        return sorted(number for number in found if number is not None)

    def _read(self, last_try: bool) -> bool:
        """False if compaction removed a record under way, and it must be read again."""
        numbers = self.numbers()
        self.last = numbers[-1] if numbers else 0
        self._entries: dict[str, str] = {}
        self.damaged: list[str] = []
        """Records that fail their checksum or are missing."""
        self._snapshot, self._bytes, self._snapshot_bytes = 0, 0, 0
        for number in range(self.last, numbers[0] - 1 if numbers else 0, -1):
            try:
                content = self.backend.read(key_of(number))
            except FileNotFoundError:
                if self._snapshot:
                    break
                if not last_try and self.numbers()[:1] != numbers[:1]:
                    return False
                content = b""
            if self._snapshot:  # older records are a spare, in case that snapshot is damaged
                self.damaged += [] if records.is_whole(content) else [key_of(number)]
            elif record := records.decode(number, content, self.backend.location):
                for name, text in record.entries.items():
                    self._entries.setdefault(name, text)
                self._bytes += len(content)
                if record.snapshot:
                    self._snapshot, self._snapshot_bytes = number, len(content)
            else:
                self.damaged.append(key_of(number))
        return bool(self._snapshot or last_try or self.numbers()[:1] == numbers[:1])

    def get(self, name: str) -> Any:
        return json.loads(self._entries.get(name, "null"))

    def names(self, prefix: str) -> list[str]:
        return sorted(name for name in self._entries if name.startswith(prefix))

    def establish(self, entries: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
        """Make a new store. Its entries go into two records, so that either can be lost."""
        texts = {name: dumps(value) for name, value in entries.items()}
        first = {key_of(n): Record(n, texts, snapshot=True).encode() for n in (1, 2)}
        try:
            self.backend.establish(first | dict(files))
        except FileExistsError:
            raise Fenced from None
        self._entries, self.last, self._snapshot = texts, 2, 2
        self.backend.tidy()

    def commit(self, entries: Mapping[str, Any], snapshot: bool = False) -> None:
        """Durable once it returns. An entry set to None is dropped."""
        texts = {name: dumps(value) for name, value in entries.items()}
        grown = self._bytes > 4 * self._snapshot_bytes + 2**22
        snapshot = snapshot or grown or self.last - self._snapshot >= COMPACT_AFTER
        if snapshot:
            texts = {name: text for name, text in (self._entries | texts).items() if text != "null"}
        number = self.last + 1
        content = Record(number, texts, snapshot).encode()
        try:
            self.backend.create(key_of(number), content)
        except FileExistsError:
            if self.backend.read(key_of(number)) != content:  # else our own, whose reply was lost
                raise Fenced from None
        # A writer that slept through a compaction finds its number free again, but the one before gone.
        if not self.backend.exists(key_of(self.last)):
            self.backend.delete(key_of(number))
            raise Fenced
        self.last, self._bytes = number, self._bytes + len(content)
        self._entries = texts if snapshot else self._entries
        self._entries.update(texts)
        if snapshot:
            spare, self._snapshot = self._snapshot, number
            self._bytes = self._snapshot_bytes = len(content)
            for old in self.numbers():
                if old < spare:
                    self.backend.delete(key_of(old))

    def keep_file(self, content: bytes) -> None:
        """Beside the records, under its checksum, so that snapshots need not repeat it."""
        name = file_name(content)
        if self.file(name) is None:
            self.backend.delete(f"journal/files/{name}")
            self.backend.create(f"journal/files/{name}", content)

    def file(self, name: str) -> bytes | None:
        """None if it is missing or damaged."""
        try:
            content = self.backend.read(f"journal/files/{name}")
        except FileNotFoundError:
            return None
        return content if file_name(content) == name else None
