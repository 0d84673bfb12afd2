"""Tables and checks that many tests share."""

import subprocess
import sys
import time
from pathlib import Path

import xarray as xr

import campaign
from workers.job import Job
from workers.moments.tally import Tally
from workers.samplers import build_sampler
from workers.user_code.code import Code

ROOT = Path(__file__).parents[1]
COMMAND = str(Path(sys.executable).with_name("campaign"))

GBM = {"kind": "gbm", "spot": 100, "rate": 0.05, "volatility": 0.2}
HESTON = {
    "kind": "heston",
    "spot": 100,
    "rate": 0.05,
    "variance": 0.04,
    "mean_reversion": 5,
    "long_variance": 0.04,
    "vol_of_variance": 0.25,
    "correlation": -0.5,
}


def option(kind="european", **keys):
    """A call at strike 100 for a year, unless the keys say otherwise. None removes a key."""
    table = {"kind": kind, "option": "call", "strike": 100, "maturity": 1, **keys}
    return {key: value for key, value in table.items() if value is not None}


def formula(value, maturity=1, **keys):
    return {"kind": "formula", "maturity": maturity, "value": value, **keys}


def sde(drift, diffusion, start, **keys):
    """An equation of one state, X."""
    return {
        "kind": "sde",
        "initial": {"X": start},
        "drift": {"X": drift},
        "diffusion": {"X": [diffusion]},
        **keys,
    }


def sampler_of(**tables):
    return build_sampler(Job.model_validate(tables), {}, Code(""))


def level_moments(sampler, level, samples):
    blocks = -(-samples // sampler.profile.blocks[level])
    return Tally(sampler.sample(level, 0, blocks, 1e9).nodes).total()


def command(*arguments, **keywords):
    return subprocess.run(
        [COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **keywords
    )


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def assert_same_bits(a, b):
    """Every variable but the time taken."""
    xr.testing.assert_equal(a.drop_vars("seconds"), b.drop_vars("seconds"))


def kept_samples(store):
    """A store's kept samples, which xarray alone must read just as `campaign.open` does."""
    found = campaign.open(store, "samples").load()
    xr.testing.assert_identical(xr.open_zarr(store, group="kept_samples", chunks=None).load(), found)
    return found


def assert_close(ds, expected, output="price", accuracy=0.0):
    """Converged, and within four times the target."""
    run = ds.sel(output=output)
    assert (ds.status == "converged").all(), ds.message.values
    assert (abs(run.estimate - expected) <= 4 * run.target + accuracy).all(), (
        run.estimate.values,
        expected,
    )


def assert_honest(ds, expected, output="price", accuracy=0.0):
    """Converged, and within four times the rmse that it reports."""
    run = ds.sel(output=output)
    assert (ds.status == "converged").all(), ds.message.values
    allowed = 4 * run.rmse + accuracy + 1e-9 * abs(expected)
    assert (abs(run.estimate - expected) <= allowed).all(), (run.estimate.values, expected)


def priced(model, payoff, rmse, greeks=(), **more):
    """The results of a built-in problem."""
    more |= {"greeks": {"outputs": list(greeks)}} if greeks else {}
    return campaign.run({"model": model, "payoff": payoff, "rmse": rmse, **more})


def assert_consistent(tables, levels=3, samples=200_000):
    """Each coarse mean is the fine mean of the level below, within three times their summed errors."""
    ds = campaign.check(tables, levels, samples)
    assert (ds.consistency < 1).all(), ds.consistency.values
    return ds
