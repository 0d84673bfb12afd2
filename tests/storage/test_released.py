"""A store of every released format opens, whole, and resumes. The archives are never rewritten."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import campaign
from campaign.operations import replay
from storage import ownership
from storage.records import FORMAT_VERSION
from tests.support import assert_close, assert_honest, level_moments, sampler_of

RELEASED = Path(__file__).with_name("released")
ARCHIVES = sorted(RELEASED.glob("format-*.zip"))
FIELDS = sorted(RELEASED.glob("format-*-field.zip"))
ASIANS = [5.7630879, 1.9898943]  # the Geman-Yor transform, inverted numerically


@pytest.fixture(params=[path for path in ARCHIVES if path not in FIELDS], ids=lambda path: path.stem)
def store(request, folder, monkeypatch):
    monkeypatch.setattr(ownership, "HEARTBEAT", 0)
    monkeypatch.setattr(ownership, "LEASE", 0)
    shutil.unpack_archive(request.param, request.param.stem)
    return request.param.stem


def test_the_present_format_has_its_stores():
    assert sum(path.name.startswith(f"format-{FORMAT_VERSION}-") for path in ARCHIVES) == 4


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


@pytest.mark.parametrize("store", FIELDS, indirect=True, ids=lambda path: path.stem)
def test_arrays_statistics_and_kept_samples_carry_on(store):
    before, kept = campaign.open(store), campaign.open(store, "samples").load()
    assert before.status == "running" and list(Path(store).glob("journal/arrays/*"))
    assert kept.x_fine.count() >= 256 and (kept.u_fine[..., -1] == 2 * kept.x_fine).sum() >= 256
    after = campaign.resume(store, {"x": 0.02, "spread": 0.07, "high": 0.12})
    assert (after.samples.sel(level=before.level) >= before.samples).all()
    for output, truth in {"x": 1, "spread": 1, "high": np.log(10)}.items():
        assert_close(after, truth, output)
    np.testing.assert_allclose(
        after.u_estimate[[0, -1]], [1, 2] * after.estimate.sel(output="x").values
    )
    xr.testing.assert_equal(campaign.open(store, "samples").load().sel(level=kept.level), kept)


def begun_under_definition_1(name):
    return pytest.mark.parametrize("store", [RELEASED / f"definition-1-{name}.zip"], indirect=True)


@begun_under_definition_1("half-logistic")
def test_a_run_carries_on_with_the_definition_that_it_began_with(store):
    """Definition 2 steps this equation's logarithm. The figures are those of format 1's release."""
    replayed = replay(store, 1, 5, [])
    ds = campaign.resume(store)
    assert ds.estimate.item() == 0.7256300648227362
    assert list(ds.samples) == [109568, 16384, 5376, 1792, 576, 256, 256, 256]
    assert replay(store, 1, 5, []) == replayed
    campaign.run(json.loads(ds.campaign), "afresh")
    assert replay("afresh", 1, 5, []) != replayed


@begun_under_definition_1("jump-in-time")
def test_a_verdict_that_missed_a_jump_in_time_is_mended_by_finer_levels(store):
    before = campaign.open(store)
    assert abs(before.estimate - 11.4879999) > 5 * before.rmse
    after = campaign.resume(store)
    assert_honest(after, 11.4879999)
    assert (after.samples.sel(level=before.level) >= before.samples).all()
    assert after.level_cost[0] == 1 and "between the nodes" in after.notes.item()


@begun_under_definition_1("daily-asian")
def test_a_run_with_every_fixing_on_level_0_gets_no_sketch(store):
    before, after = campaign.open(store), campaign.resume(store, 0.02)
    assert list(after.level_cost) == [365] and after.samples > before.samples
    assert list(before.level_weight.values.flat) == [1]
    afresh = campaign.run(json.loads(after.campaign) | {"rmse": 0.002})
    assert list(afresh.level_cost) == [1, 365]
    assert_honest(after, afresh.estimate.item(), accuracy=4 * afresh.rmse.item())


@begun_under_definition_1("quiet-gamma")
def test_a_stored_greek_that_had_no_noise_is_no_longer_called_converged(store):
    before = campaign.open(store)
    with pytest.warns(campaign.CampaignWarning, match="stored Greeks are wrong"):
        after = campaign.resume(store)
    assert (before.status, after.status) == ("converged", "stopped")
    assert (after.samples >= before.samples).all()


@begun_under_definition_1("notebook")
def test_the_stored_source_of_a_notebooks_sampler_still_finds_its_helpers(store):
    assert_close(campaign.resume(store, 0.005), 1, "value")
