"""The multifidelity estimator, against exact means and the least cost that exact covariances allow."""

import csv
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import campaign
from benchmarks.uq_problems import PROBLEMS
from campaign.errors import InputError
from tests.solvers import write
from tests.support import ROOT, assert_close, assert_honest, assert_same_bits, command, kept_samples

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::campaign.CampaignWarning"),
]

POLYNOMIAL = PROBLEMS["polynomial"]
VARIANTS = PROBLEMS | {
    "twin cheap models": POLYNOMIAL._replace(
        levels=POLYNOMIAL.levels[:2] + POLYNOMIAL.levels[1:],
        costs=POLYNOMIAL.costs[:2] + POLYNOMIAL.costs[1:],
    ),
    "twin dear models": POLYNOMIAL._replace(
        levels=POLYNOMIAL.levels + POLYNOMIAL.levels[-1:], costs=[*POLYNOMIAL.costs, 1]
    ),
    "a constant model": POLYNOMIAL._replace(
        levels=[{"power": 0}, *POLYNOMIAL.levels], costs=[1e-5, *POLYNOMIAL.costs]
    ),
}


def over_seeds(problem, outlay, seeds, batch, estimator="auto"):
    """Runs to the target that the best design would reach for so many calls of the dearest model."""
    target = math.sqrt(problem.least / (outlay * problem.costs[-1]))
    more = {"rmse": target, "method": {"estimator": estimator}, "sweep": {"seed": range(seeds)}}
    ds = campaign.run(problem.tables(batch=batch) | more)
    assert (ds.status == "converged").all()
    error = math.sqrt(((ds.estimate - problem.mean) ** 2).mean()) / target
    cost, dearest = ds.cost.mean().item() * target**2 / problem.least, ds.samples[:, -1].mean().item()
    print(f"error {error:.2f} of the target, cost {cost:.2f} of the least, {dearest:.0f} dearest calls")
    return error, cost, ds.assign(miss=(ds.estimate - problem.mean) / target)


LARGE = {"tunable": (3000, 256), "short column": (5000, 1024)}
SMALL = {"tunable": (15, 4), "short column": (15, 16)}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_benchmark_costs_little_more_than_the_least(name):
    """The root mean square of 4 errors is above 2.3 of the target once in 3,000 times."""
    error, cost, _ = over_seeds(VARIANTS[name], *_large(name, seeds=4))
    assert error < 2.3 and cost <= 1.25


def _large(name, seeds):
    outlay, batch = LARGE.get(name, (1000, 4096))
    return outlay, seeds, batch


UNLUCKY = pytest.mark.xfail(strict=True, reason="these seeds give 1.13, and the next 400 and 400 less")


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        *(
            pytest.param(name, 400, marks=[UNLUCKY] * (name == "twin cheap models"))
            for name in VARIANTS
        ),
        ("twin cheap models", 1200),
    ],
)
def test_a_benchmark_over_400_seeds(name, seeds):
    error, cost, _ = over_seeds(VARIANTS[name], *_large(name, seeds))
    assert error <= 1.1 and cost <= 1.25


@pytest.mark.study
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_error_bar_holds_with_about_20_dearest_samples(name):
    outlay, batch = SMALL.get(name, (30, 256))
    error, _, ds = over_seeds(PROBLEMS[name], outlay, 400, batch, "multifidelity")
    few = ds.isel(seed=(ds.samples[:, -1] < 30).values)  # a run takes more if they miss the tails
    own = math.sqrt((few.miss**2).mean())
    print(
        f"{few.sizes['seed']} runs had under 30, {few.samples[:, -1].mean():.0f} on average: {own:.2f}"
    )
    assert error <= 1.1 and own <= 1.1 and few.sizes["seed"] >= 150


def powers(source="def solve(x, power): return x**power", rmse=0.001, solver=None, **more):
    write("model.py", "import os, time\nimport numpy as np\n" + source)
    own = {
        "python": "model.py:solve",
        "levels": [{"power": p} for p in (1, 3, 5)],
        "cost": [1, 30, 1000],
    }
    return {
        "rmse": rmse,
        "solver": own | {"batch": 64} | (solver or {}),
        "inputs": POLYNOMIAL.inputs,
    } | more


def test_the_dataset_counts_every_call_and_gives_the_correlations():
    source = """
def solve(x, power, log):
    with open(log, "a") as file:
        print(power, len(x), file=file)
    return x**power
"""
    tables = powers(source, solver={"settings": {"log": str(Path("log").absolute())}})
    ds = campaign.run(tables, "store")
    assert_close(ds, 1 / 6, "value")
    calls = Counter()
    for power, count in np.loadtxt("log", int).tolist():
        calls[power] += count
    assert ds.samples.values.tolist() == [calls[1], calls[3], calls[5]]
    assert ds.cost == (ds.samples * ds.level_cost).sum() == calls[1] + 30 * calls[3] + 1000 * calls[5]
    assert (
        ds.group_samples.sel(level_group=[x for x in ds.level_group.values if "2" in x]).sum()
        == calls[5]
    )
    p, q = np.meshgrid([1, 3, 5], [1, 3, 5])
    exact = np.sqrt((2 * p + 1) * (2 * q + 1)) / (p + q + 1)
    assert (
        abs(ds.level_correlation[0] - exact) <= 4 * (1 - exact**2) / math.sqrt(calls[5]) + 1e-12
    ).all()
    assert abs(ds.level_mean.sum() - ds.estimate) < 1e-12
    plain = (1 / 11 - 1 / 36) * 1000 / ds.std_error**2
    assert abs(ds.savings * ds.cost / plain - 1) < 4 * math.sqrt(5 / calls[5])
    xr.testing.assert_equal(xr.open_zarr("store", chunks=None).level_correlation, ds.level_correlation)

    assert "0+1+2" in command("show", "store", "--levels").stdout
    assert command("report", "store", "-o", "r.html").returncode == 0
    assert all(word in Path("r.html").read_text() for word in ("0+1+2", "correlation", "times as much"))
    assert (
        command("export", "store", "-o", "e.csv").returncode
        == command("export", "store", "-o", "e.nc").returncode
        == 0
    )
    (row,) = csv.DictReader(Path("e.csv").read_text().splitlines())
    assert int(row["group_samples[0+1+2]"]) == ds.group_samples.sel(level_group="0+1+2")


def test_a_useless_model_is_left_out():
    source = "def solve(x, power): return np.sin(1e5 * x) if power == 3 else x**power"
    ds = campaign.run(powers(source, rmse=0.004, solver={"cost": [1, 500, 1000]}))
    assert_close(ds, 1 / 6, "value")
    assert ds.samples[1] < ds.samples[2] / 4


def test_auto_takes_it_only_where_it_is_cheaper():
    for rmse, is_mixed in [(0.05, False), (0.002, True)]:
        auto = campaign.run(powers(rmse=rmse))
        by_pairs = campaign.run(powers(rmse=rmse, method={"estimator": "multilevel"}))
        assert ("group_samples" in auto) == is_mixed and "group_samples" not in by_pairs
        assert auto.cost < by_pairs.cost / 1.5 if is_mixed else auto.cost == by_pairs.cost


@pytest.mark.parametrize("norm", ["max", "rms"])
def test_several_outputs_and_arrays(norm):
    source = """
def solve(x, power):
    field = np.arange(6).reshape(2, 3) * (x**power)[:, None, None]
    return {"a": x**power, "field": field, "one": 0 * x + 1, "tiny": 1e-9 * np.cos(power * x) + 1e-6}
"""
    targets = {"a": 0.002, "field": 0.004, "one": 0.01, "tiny": 4e-12}
    ds = campaign.run(powers(source, targets, method={"norm": norm}))
    assert_close(ds, 1 / 6, "a")
    assert_close(ds, 1e-9 * math.sin(5) / 5 + 1e-6, "tiny")
    assert ds.estimate.sel(output="one") == 1 and (ds.rmse <= ds.target).all()
    assert (abs(ds.field_estimate - np.arange(6).reshape(2, 3) / 6) <= 4 * ds.field_rmse).all()
    assert np.allclose(ds.field_std_error / ds.field_std_error[0, 1], np.arange(6).reshape(2, 3))


def test_indicators_that_agree_in_the_pilot_are_not_taken_to_be_the_same():
    """The two levels differ in one sample of 50. Over 40 seeds 1.45 is four standard errors."""
    tables = powers(
        "def solve(x, power): return x < 0.4 + power / 100", 0.005, sweep={"seed": range(40)}
    )
    ds = campaign.run(tables | {"method": {"estimator": "multifidelity"}})
    assert (ds.status == "converged").all() and ((ds.estimate - 0.45) ** 2).mean() ** 0.5 < 1.45 * 0.005


NORMALS = {"inputs": {name: {"distribution": "norm"} for name in "xy"}}
THREE = {"levels": [{"k": k} for k in range(3)], "cost": [1, 10, 100], "batch": 256}


def beyond(threshold):
    """The mean of max(z - threshold, 0), for a standard normal z."""
    return stats.norm.pdf(threshold) - threshold * stats.norm.sf(threshold)


@pytest.mark.parametrize(
    ("value", "exact", "rmse"),
    [
        ("x + 0.05 * y * (k > 0) + 3 * np.maximum(y - 1.5, 0) * (k > 1)", 3 * beyond(1.5), 0.03),
        ("np.maximum(x + (0.3, 0.05, 0)[k] * y - 2, 0)", beyond(2), 0.002),
    ],
    ids=["mostly a copy", "mostly zero"],
)
@pytest.mark.parametrize("seeds", [20, pytest.param(400, marks=pytest.mark.study)])
def test_an_event_that_the_pilot_may_miss(value, exact, rmse, seeds):
    more = NORMALS | {"method": {"estimator": "multifidelity"}, "sweep": {"seed": range(seeds)}}
    ds = campaign.run(powers(f"def solve(x, y, k): return {value}", rmse, THREE, **more))
    errors = (ds.estimate.values - exact) / rmse
    print(f"error {math.sqrt(np.mean(errors**2)):.2f} of the target, at worst {abs(errors).max():.1f}")
    assert (ds.status == "converged").all() and abs(errors).max() < 5
    assert np.mean(errors**2) ** 0.5 <= (1.1 if seeds == 400 else 1 + 4 / math.sqrt(2 * seeds))


def test_heavy_tails_get_a_warning():
    ds = campaign.run(
        powers("def solve(x, y, k): return np.exp(1.5 * x + y / 9**k / 9)", 0.05, THREE, **NORMALS)
    )
    assert "group_samples" in ds and "High kurtosis" in ds.warnings.item()


def test_the_scale_of_an_output_changes_nothing():
    plain = campaign.run(powers(rmse=2**-9))
    tiny = campaign.run(powers("def solve(x, power): return 2.0**-270 * x**power", 2.0**-279))
    assert 0.8 < tiny.cost / plain.cost < 1.25
    assert_close(tiny, 2.0**-270 / 6, "value")


def test_a_budget_alone_buys_nearly_the_least_error():
    problem = PROBLEMS["tunable"]
    ds = campaign.run(
        problem.tables(batch=64) | {"budget": {"max_cost": 4000}, "sweep": {"seed": [1, 2]}}
    )
    assert (ds.status == "spent").all() and 0.98 * 4000 < ds.cost.sum() <= 4000
    assert (ds.rmse < 1.15 * math.sqrt(problem.least / 2000)).all() and (
        abs(ds.estimate) < 4 * ds.rmse
    ).all()


def test_a_run_stopped_by_its_budget_carries_on():
    ds = campaign.run(powers(budget={"max_cost": 1e5}), "store")
    assert ds.status == "stopped" and 0.9e5 < ds.cost <= 1e5 and "group_samples" in ds
    assert abs(ds.estimate - 1 / 6) < 4 * ds.rmse
    assert_close(campaign.run(powers(), "store"), 1 / 6, "value")


def test_measured_costs_twins_and_greeks():
    source = """
def solve(x, power, scale):
    time.sleep(len(x) * 1e-6 * 4**power)
    return scale * x**power
"""
    more = {"method": {"antithetic": True}, "greeks": {"outputs": ["solver.parameters.scale"]}}
    ds = campaign.run(powers(source, 0.002, {"cost": "measured", "parameters": {"scale": 2.0}}, **more))
    assert_close(ds, 2 / 6, "value")
    assert_close(ds, 1 / 6, "solver.parameters.scale")


def test_statistics_and_kept_samples_may_come_later_and_lose_nothing():
    first = campaign.run(powers(rmse=0.002), "store")
    later = {"statistics": {"spread": "variance(value)", "top": "quantile(value, 0.9)"}}
    targets = {"value": 0.002, "spread": 0.004, "top": 0.03}
    ds = campaign.run(powers(rmse=targets, keep_samples=True, **later), "store")
    assert (ds.group_samples.sel(level_group=first.level_group) >= first.group_samples).all()
    for output, exact in [("value", 1 / 6), ("spread", 1 / 11 - 1 / 36), ("top", 0.9**5)]:
        assert_close(ds, exact, output)
    kept = kept_samples("store").sel(level=2).dropna("sample")
    assert kept.sizes["sample"] and np.allclose(kept.value_fine, kept.x**5)


def test_the_estimator_may_change_in_a_store():
    by_pairs = campaign.run(powers(rmse=0.01, method={"estimator": "multilevel"}), "store")
    mixed = campaign.run(powers(rmse=0.002), "store")
    assert mixed.group_samples.sel(level_group="1+2") >= by_pairs.samples[2]
    assert_close(
        campaign.run(powers(rmse=0.008, method={"estimator": "multilevel"}), "store"), 1 / 6, "value"
    )
    again = campaign.run(powers(rmse=0.002), "store")
    assert (again.group_samples >= mixed.group_samples).all()
    assert_close(again, 1 / 6, "value")


def test_a_failure_in_a_group_is_named_replayed_and_mended():
    source = """
def solve(x, power):
    if power == 5 and x > 0.995: raise ValueError("too far")
    return x**power
"""
    keys = {"batch": None, "retries": 0}
    ds = campaign.run(powers(source, 0.002, keys), "store")
    words = ds.message.item().replace(",", "").replace(":", "").split()
    assert words[:3] == ["failed", "on", "group"] and "2)" in words[5]
    again = command("replay", "store", "--level", words[3], "--sample", words[7])
    assert "x = 0.99" in again.stderr and "too far" in again.stderr
    with pytest.raises(InputError, match="accept"):
        campaign.run(powers(rmse=0.002, solver=keys), "store")
    mended = campaign.run(powers(rmse=0.002, solver=keys), "store", accept_changes=True)
    assert_same_bits(mended, campaign.run(powers(rmse=0.002, solver=keys), workers=3))


def test_outputs_too_large_to_mix_go_by_pairs_or_are_refused():
    tables = powers("def solve(x, power): return np.full(2**17 + 1, x**power)", 0.03, {"batch": None})
    assert "group_samples" not in campaign.run(tables)
    ds = campaign.run(tables | {"method": {"estimator": "multifidelity"}})
    assert ds.status == "stopped" and "131,072" in ds.message.item()


def test_the_forecast_is_of_the_groups():
    tables = POLYNOMIAL.tables(batch=4096) | {"rmse": 0.0005}
    forecast = campaign.plan(tables, seconds=600)
    assert 0.7 < forecast.cost.item() / campaign.run(tables).cost.item() < 2
    assert forecast.sizes["level"] == 5


def membrane(**changes):
    options = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    done = command("run", ROOT / "examples/membrane.toml", *options)
    assert done.returncode == 0, done.stderr
    return campaign.open("membrane.zarr")


def test_the_finite_element_example_has_the_exact_mean_of_a_uniform_tension():
    """The two constants are Fourier's series for a unit tension: its integral, and its centre."""
    ds = membrane(
        **{"solver.parameters.length": 1000, "rmse": "{volume = 0.0006, deflection = 0.0015}"}
    )
    mean_slack = math.exp(0.7**2 / 2)
    assert_honest(ds, 0.0351443 * mean_slack, "volume")
    middle = ds.sel(x=0.5)
    assert abs(middle.deflection_estimate - 0.0736714 * mean_slack) < 4 * middle.deflection_rmse


@pytest.mark.study
def test_the_finite_element_example_agrees_with_plain_monte_carlo():
    ds = membrane().sel(output="volume").load()
    Path("membrane.zarr").rename("first.zarr")
    plain = membrane(**{"method.level": 2, "seed": 1, "rmse": "{volume = 0.0003}"}).sel(output="volume")
    assert abs(ds.estimate - plain.estimate) < 4 * math.hypot(ds.rmse, plain.rmse) and ds.savings > 10
