import errno
import os
import threading

import pytest

from storage import journal as module
from storage import records
from storage.errors import Fenced, StoreRefused
from storage.journal import Journal
from storage.local import Folder


@pytest.fixture
def journal(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "COMPACT_AFTER", 5)
    journal = Journal(Folder(tmp_path / "store"))
    journal.establish({"first": 1}, {})
    return journal


def reread(journal):
    return Journal(Folder(journal.backend.location))


def test_the_latest_entry_counts_and_compaction_bounds_the_folder(journal):
    for i in range(40):
        journal.commit({"count": i, f"own/{i}": "tab\tand\nnewline", f"own/{i - 2}": None})
        found = reread(journal)
        assert (found.get("first"), found.get("count"), found.damaged) == (1, i, [])
        assert found.get(f"own/{i}") == "tab\tand\nnewline" and found.get(f"own/{i - 2}") is None
        assert len(journal.numbers()) <= 12


@pytest.mark.parametrize("commits", [1, 30])
def test_a_second_writer_fences_out_the_first_however_long_it_slept(journal, commits):
    second = reread(journal)
    for i in range(commits):
        second.commit({"writer": "second", "count": i})
    with pytest.raises(Fenced):
        journal.commit({"writer": "first"})
    assert reread(journal).get("writer") == "second" and not reread(journal).damaged


def test_only_one_of_two_founders_wins(tmp_path):
    first, second = Journal(Folder(tmp_path / "store")), Journal(Folder(tmp_path / "store"))
    first.establish({"by": 1}, {})
    with pytest.raises(Fenced):
        second.establish({"by": 2}, {})
    assert reread(first).get("by") == 1 and os.listdir(tmp_path) == ["store"]


def test_fencing_works_without_hard_links(journal, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "no links here")

    monkeypatch.setattr(os, "link", refuse)
    reread(journal).commit({"writer": "second"})
    with pytest.raises(Fenced):
        journal.commit({"writer": "first"})


def test_a_reader_always_sees_one_commit_whole(journal):
    def write():
        for i in range(300):
            journal.commit({"a": i, "b": i})

    writer, seen = threading.Thread(target=write), []
    writer.start()
    while writer.is_alive():
        found = reread(journal)
        assert found.get("first") == 1 and found.get("a") == found.get("b") and not found.damaged
        seen.append(found.get("a") or 0)
    assert seen == sorted(seen) and len(set(seen)) > 2


def test_a_damaged_snapshot_loses_only_its_own_commit(journal, tmp_path):
    for i in range(13):
        journal.commit({f"own/{i}": i})
    (tmp_path / "store" / records.key_of(14)).write_bytes(b"")
    found = reread(journal)
    assert found.damaged == [records.key_of(14)]
    assert [found.get(f"own/{i}") for i in range(13)] == [*range(11), None, 12]


def test_a_newer_format_is_refused(journal, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(records, "FORMAT_VERSION", records.FORMAT_VERSION + 1)
        journal.commit({})
    with pytest.raises(StoreRefused, match="Upgrade"):
        reread(journal)
