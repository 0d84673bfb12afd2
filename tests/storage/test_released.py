"""A store of every released format opens, whole, and resumes. The archives are never rewritten."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import campaign
from storage import ownership
from storage.records import FORMAT_VERSION
from tests.support import assert_close, level_moments, sampler_of

ARCHIVES = sorted(Path(__file__).with_name("released").glob("*.zip"))
ASIANS = [5.7630879, 1.9898943]  # the Geman-Yor transform, inverted numerically


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def store(request, folder, monkeypatch):
    monkeypatch.setattr(ownership, "HEARTBEAT", 0)
    monkeypatch.setattr(ownership, "LEASE", 0)
    shutil.unpack_archive(request.param, request.param.stem)
    return request.param.stem


def test_the_present_format_has_its_stores():
    assert sum(path.name.startswith(f"format-{FORMAT_VERSION}-") for path in ARCHIVES) == 3


def test_it_opens_and_resumes_with_every_sample(store):
    with warnings.catch_warnings(action="error"):
        arrays = xr.open_zarr(store).load()
    before = campaign.open(store)
    assert before.cost.sum() > 20_000 and (before.status == "converged").all() == ("half" not in store)
    if "half" not in store:
        xr.testing.assert_equal(before[list(arrays)], arrays)
        xr.testing.assert_equal(campaign.resume(store), before)
    for rmse in (None, 0.003):
        after = campaign.resume(store, rmse)
        assert_close(after, *((1, "value") if "sampler" in store else (ASIANS, "price")))
        assert (after.samples.sel(level=before.level) >= before.samples).all()


@pytest.mark.parametrize(
    "store", [path for path in ARCHIVES if path.stem.endswith("half-finished")], indirect=True
)
def test_stored_samples_and_new_ones_come_from_the_same_streams(store):
    ds = campaign.resume(store).sel(strike=100, output="price")
    tables = json.loads(ds.campaign)
    sampler = sampler_of(
        seed=5,
        model=tables["model"],
        payoff=tables["payoff"] | {"strike": 100},
        method=tables["method"],
    )
    afresh = [level_moments(sampler, k, int(ds.samples[k])).outputs[0].mean for k in range(3)]
    np.testing.assert_allclose(ds.level_mean[:3], afresh, rtol=1e-10)
