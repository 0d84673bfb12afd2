"""Faults in the store's own file operations, and damage to its files."""

import contextlib
import errno
import logging
import os
import shutil
import sys
import traceback
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import campaign
from benchmarks.uq_problems import PROBLEMS
from campaign.results.store import journal_at
from campaign.scheduling import coordinator, ledger
from storage import journal, kept_level, local, ownership
from tests.solvers import field_campaign
from tests.support import GBM, assert_same_bits, kept_samples, option

TABLES = {
    "rmse": 0.05,
    "seed": 3,
    "model": GBM,
    "payoff": option(),
    "method": {"scheme": "milstein"},
    "sweep": {"payoff.strike": [90, 110]},
}


class Death(BaseException):
    pass


class Faults:
    """Counts writes, syncs, links, renames and removals. From the chosen one on, none happens."""

    def __init__(self, patch, at=None, error=Death):
        self.kinds, self.at, self.error = [], at, error
        for name in ("fsync", "link", "replace", "rename", "unlink"):
            patch.setattr(os, name, self.guarded(name, getattr(os, name)))
        write = local._write

        def torn(path, content, durable):
            if len(self.kinds) == at:
                write(path, content[: np.random.default_rng(at).integers(len(content))], False)
            self.guarded("write", write)(path, content, durable)

        patch.setattr(local, "_write", torn)

    def guarded(self, kind, operation):
        def attempt(*args, **keywords):
            callers = traceback.walk_stack(sys._getframe())
            if not any(frame.f_globals is vars(local) for frame, _ in callers):
                return operation(*args, **keywords)  # it is Dask's own, or a sampler's
            self.kinds.append(kind)
            late = self.at is not None and len(self.kinds) > self.at
            if late and (self.error is Death or kind == "write"):
                raise Death if self.error is Death else OSError(self.error, os.strerror(self.error))
            return operation(*args, **keywords)

        return attempt


@pytest.fixture
def expected(folder, monkeypatch):
    """Commits every round and compacts often, so that a short run does all that a long one does."""
    monkeypatch.setattr(coordinator, "COMMIT_SECONDS", 0)
    monkeypatch.setattr(journal, "COMPACT_AFTER", 3)
    return campaign.run(TABLES)


@pytest.fixture(params=["numbers", "kept", "field", "groups"])
def tables(request, monkeypatch, expected):
    """Kept samples are joined and shown at every chance, for the same reason."""
    if request.param == "kept":
        monkeypatch.setattr(kept_level, "_JOINED_AT_ONCE", 2)
        monkeypatch.setattr(ledger, "_VIEW_SECONDS", 0)
        monkeypatch.setattr(ledger, "_VIEW_REST", 0)
        statistics = {"spread": "std(price) / 10"}
        return TABLES | {
            "keep_samples": 3000,
            "statistics": statistics,
            "sweep": {"payoff.strike": [110]},
        }
    if request.param == "groups":
        method = {"estimator": "multifidelity"}
        return PROBLEMS["tunable"].tables(batch=64) | {"rmse": 0.08, "method": method}
    return TABLES if request.param == "numbers" else field_campaign(rmse=0.3)


def operations(monkeypatch, tables=TABLES):
    with monkeypatch.context() as patch:
        counted = Faults(patch)
        campaign.run(tables, "counted")
    return counted.kinds


def opened_by_xarray(store):
    with warnings.catch_warnings(action="error"):
        return xr.open_zarr(store, chunks=None).load()


def assert_shows_only_true_samples(store, whole):
    """Both readers may lack some, but `campaign.open` has all that its moments count."""
    found = campaign.open(store, "samples").load()
    if found.data_vars:
        counted = campaign.open(store).samples
        assert (found.price_fine.count("sample") >= counted.where(counted <= 3000, 0)).all()
    views = [found]
    with contextlib.suppress(KeyError):  # the root lists nothing while the layout changes
        views.append(xr.open_zarr(store, group="kept_samples", chunks=None).load())
    for view in (view for view in views if view.data_vars):
        same = whole.sel(level=view.level).isel(sample=slice(view.sizes["sample"]))
        xr.testing.assert_equal(same[list(view)].where(view.notnull()), view)


def interrupt_and_resume(monkeypatch, tables, moments):
    expected = campaign.run(tables | {"keep_samples": False})
    files = len(list(Path("counted").glob("journal/arrays/*")))
    samples = kept_samples("counted") if "keep_samples" in tables else None
    for at in moments:
        with monkeypatch.context() as patch, contextlib.suppress(Death):
            faults = Faults(patch, at)
            campaign.run(tables, "store")
            assert len(faults.kinds) <= at  # the clock decides how many commits a run makes
        ownership.held.clear()
        if os.path.exists("store"):
            opened_by_xarray("store")
            assert (campaign.open("store").samples.sum("level") <= expected.samples.sum("level")).all()
            assert not journal_at("store").lost_files, at
            if samples:
                assert_shows_only_true_samples("store", samples)
            assert_same_bits(campaign.resume("store"), expected)
        else:
            assert_same_bits(campaign.run(tables, "store"), expected)
        if samples:
            xr.testing.assert_identical(kept_samples("store"), samples)
        assert_same_bits(opened_by_xarray("store"), expected)
        assert not list(Path().rglob("*partial*")), at
        assert len(list(Path("store").glob("journal/arrays/*"))) == files, at
        shutil.rmtree("store")


def test_death_at_a_seeded_choice_of_each_kind_of_operation(monkeypatch, tables):
    kinds, rng = np.array(operations(monkeypatch, tables)), np.random.default_rng(0)
    each = 8 if "model" in tables else 2  # a sampler's processes take a while to start
    moments = {
        int(i) for kind in sorted(set(kinds)) for i in rng.choice(np.flatnonzero(kinds == kind), each)
    }
    interrupt_and_resume(monkeypatch, tables, sorted(moments))


@pytest.mark.study
@pytest.mark.parametrize("part", range(4))
def test_death_at_every_operation_in_turn(monkeypatch, tables, part):
    count = len(operations(monkeypatch, tables))
    print(count, "operations")
    interrupt_and_resume(monkeypatch, tables, range(part, count, 4))


def test_a_full_disk_stops_the_run_with_the_store_intact(monkeypatch, expected):
    kinds = operations(monkeypatch)
    for at in (0, kinds.index("rename") + 8, len(kinds) - 30):
        with (
            monkeypatch.context() as patch,
            pytest.raises(campaign.CampaignError, match="No space left"),
        ):
            Faults(patch, at, errno.ENOSPC)
            campaign.run(TABLES, f"store{at}")
        assert_same_bits(
            campaign.resume(f"store{at}") if at else campaign.run(TABLES, "store0"), expected
        )


@pytest.mark.parametrize("links_within_a_folder", [True, False], ids=["afs", "union"])
def test_a_file_system_that_cannot_link_across_folders(folder, monkeypatch, links_within_a_folder):
    link, linked = os.link, []

    def limited(source, target):
        if not (links_within_a_folder and source.parent == target.parent):
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
        link(source, target)
        linked.append(target.name)

    monkeypatch.setattr(os, "link", limited)
    store = local.Folder(folder)
    store.create("journal/files/mesh", b"first")
    with pytest.raises(FileExistsError):
        store.create("journal/files/mesh", b"second")
    assert store.read("journal/files/mesh") == b"first"
    assert linked == (["mesh"] if links_within_a_folder else [])
    (folder / "journal/files/.partial-left-by-a-kill").touch()
    store.tidy()
    assert os.listdir(folder / "journal/files") == ["mesh"]


DAMAGE = {
    "flipped": lambda path: path.write_bytes(
        bytes(b ^ (i == 50) for i, b in enumerate(path.read_bytes()))
    ),
    "truncated": lambda path: os.truncate(path, 45),
    "misplaced": lambda path: shutil.copy(
        next(p for p in path.parent.glob("*.record") if p != path), path
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_any_damaged_record_is_named_and_recomputed(expected, damage, caplog, monkeypatch):
    monkeypatch.setattr(journal, "COMPACT_AFTER", 3 if damage == "flipped" else 100)
    campaign.run(TABLES, "whole")
    names = sorted(path.name for path in Path("whole/journal").glob("*.record"))
    assert len(names) > 3
    for name in names[damage == "misplaced" :]:
        shutil.copytree("whole", name)
        DAMAGE[damage](Path(name, "journal", name))
        with caplog.at_level(logging.WARNING):
            assert_same_bits(campaign.resume(name), expected)
        assert f"journal/{name} is damaged" in caplog.text
        caplog.clear()
        assert_same_bits(campaign.open(name), expected)
        assert not caplog.text


def test_lost_arrays_are_rebuilt_from_the_journal(expected):
    campaign.run(TABLES, "store")
    shutil.rmtree("store/estimate")
    os.remove("store/zarr.json")
    assert_same_bits(campaign.open("store"), expected)
    campaign.resume("store")
    assert_same_bits(opened_by_xarray("store"), expected)


def test_a_reader_with_old_metadata_can_load_a_store_that_has_grown(expected):
    campaign.run(TABLES, "store")
    early = xr.open_zarr("store", chunks=None)
    assert campaign.resume("store", rmse=0.005).sizes["level"] > early.sizes["level"]
    assert early.level_mean.notnull().all()


@pytest.mark.parametrize(
    "change", [{"rmse": 0.01}, {"sweep": TABLES["sweep"] | {"rmse": [0.05, 0.01]}}]
)
def test_death_just_after_a_change_keeps_the_samples_and_drops_the_old_verdict(
    expected, monkeypatch, change
):
    def die(*_):
        raise Death

    campaign.run(TABLES, "store")
    with monkeypatch.context() as patch, pytest.raises(Death):
        patch.setattr(local.Folder, "tidy", die)
        campaign.run(TABLES | change, "store")
    found = campaign.open("store")
    assert found.samples.sum() >= expected.samples.sum()
    assert (found.status == "converged").sum() == (2 if "sweep" in change else 0)
