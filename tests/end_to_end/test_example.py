import json
import warnings

import xarray as xr

import campaign
from tests.support import ROOT, assert_close, command

# The Geman-Yor transform, inverted numerically.
PRICES = [12.5959911, 5.7630879, 1.9898943]


def test_the_example_runs_and_xarray_opens_its_store(folder):
    done = command("run", ROOT / "examples/asian.toml")
    assert done.returncode == 0, done.stderr
    printed = [float(line.split()[3]) for line in done.stdout.splitlines()[1:]]
    assert all(abs(a - b) < 4 * 0.002 for a, b in zip(printed, PRICES, strict=True))
    assert "3 of 3 runs done" in done.stderr and "\x1b" not in done.stderr
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ds = xr.open_zarr("asian.zarr").load()
        history = xr.open_zarr("asian.zarr", group="history").load()
    assert_close(ds, PRICES)
    xr.testing.assert_identical(ds, campaign.open("asian.zarr"))
    xr.testing.assert_identical(history, campaign.open("asian.zarr", "history"))
    assert (history.samples.max("round") == ds.samples).all()
    shown = json.loads(command("show", "asian.zarr", "--json").stdout)
    assert [row["estimate"] for row in shown] == ds.estimate.values.ravel().tolist()
