"""Levels that are weighted or left out, on a sampler whose mean and variances are known."""

import math

import numpy as np
import pytest
from scipy import optimize

import campaign
from campaign.estimation.level_weights import best_weights
from campaign.estimation.series import LevelStatistics, Series
from tests import oracles
from tests.support import GBM, assert_honest, assert_same_bits, option, priced

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::campaign.CampaignWarning"),
]

CORRELATIONS = (0.0, 0.6, 0.9, 0.97)
"""Of each level from the first with the one below."""
COSTS = [2.0**level for level in range(5)]
DIGITAL = option("digital", cash=100)


def loosely_coupled(level, rng, size):
    """Level l is a standard normal plus 2^-l."""
    coarse, own = rng.standard_normal(size), rng.standard_normal(size)
    rho = (0.0, 0.0, 0.6, 0.9, 0.97)[level]
    return rho * coarse + math.sqrt(1 - rho * rho) * own + 2.0**-level, coarse + 2.0 ** (1 - level)


SAMPLER = {"python": loosely_coupled, "batch": 1024, "levels": 5, "cost": "2**level"}


def effort(weights):
    """The root of the cost of an error of 1."""
    a, b = np.array([*weights, 1.0]), np.array([0.0, *weights])
    variances = a * a + b * b - 2 * a * b * np.array([0.0, *CORRELATIONS])
    return np.sqrt(np.maximum(variances, 0) * COSTS).sum()


LEAST = optimize.minimize(effort, [0.5] * 4, bounds=[(0, 1)] * 4, method="Powell", tol=1e-10)


def test_the_weights_are_those_that_a_search_finds():
    variances = [1.0, *(2 * (1 - rho) for rho in CORRELATIONS)]
    levels = [LevelStatistics(k, 1000, 0, v, 3, 0, 1, v / 1000, 0) for k, v in enumerate(variances)]
    weights = best_weights(Series(0, levels, None), COSTS)
    assert effort(weights) <= LEAST.fun + 1e-9
    assert weights[0] == 0


def test_a_useless_level_is_left_out_and_the_cost_is_near_the_least():
    ds = campaign.run({"sampler": SAMPLER, "rmse": 0.003})
    assert_honest(ds, 2.0**-4, "value")
    assert ds.level_weight[0] == 0
    assert ds.level_weight[-1] == 1
    assert ds.cost * 0.003**2 < 1.25 * LEAST.fun**2 < effort([1] * 4) ** 2 / 2


def test_the_dataset_gives_the_estimate_from_its_levels():
    ds = campaign.run({"sampler": SAMPLER, "rmse": 0.01}).isel(output=0)
    coarse_mean, weight_below = (
        ds.fine_mean - ds.level_mean,
        ds.level_weight.shift(level=1, fill_value=0),
    )
    terms = ds.level_weight * ds.fine_mean - weight_below * coarse_mean
    assert terms.sum().item() == pytest.approx(ds.estimate.item())


def with_its_double(level, rng, size):
    return tuple({"x": x, "double": 2 * x} for x in loosely_coupled(level, rng, size))


def test_an_output_without_a_target_shares_the_weights_until_a_statistic_ends_them():
    tables = {"sampler": SAMPLER | {"python": with_its_double}, "rmse": {"x": 0.02}}
    ds = campaign.run(tables, store="two.zarr")
    assert ds.level_weight[0] == 0
    for name in ("estimate", "std_error"):
        assert ds[name].sel(output="double").item() == pytest.approx(
            2 * ds[name].sel(output="x").item()
        )
    ds = campaign.run(tables | {"statistics": {"spread": "std(x)"}}, store="two.zarr")
    assert (ds.level_weight == 1).all()
    assert_honest(ds, 2.0**-4, "x")
    assert ds.rmse.sel(output="x") <= 0.02


def test_a_budget_alone_is_spent_by_the_weights():
    ds = campaign.run({"sampler": SAMPLER, "budget": {"max_cost": 2e6}}).isel(output=0)
    assert ds.rmse < 1.15 * LEAST.fun / math.sqrt(2e6)
    assert abs(ds.estimate - 2.0**-4) < 4 * ds.rmse


def test_weights_outlast_a_stop_and_do_not_depend_on_the_workers():
    tables = {"sampler": SAMPLER, "rmse": 0.005}
    assert_same_bits(campaign.run(tables, workers=1), campaign.run(tables, workers=2))
    stopped = campaign.run(tables | {"budget": {"max_cost": 2e5}}, store="loose.zarr")
    assert stopped.status == "stopped"
    assert (campaign.open("loose.zarr").level_weight == stopped.level_weight).all()
    assert_honest(campaign.run(tables, store="loose.zarr"), 2.0**-4, "value")


def corrections_alone(level, rng, size):
    return 2.0**-level * 0.01 + rng.standard_normal(size), np.zeros(size)


def test_a_sampler_that_returns_its_correction_as_the_fine_value_keeps_the_plain_sum():
    ds = campaign.run({"sampler": SAMPLER | {"python": corrections_alone}, "rmse": 0.02})
    assert (ds.level_weight == 1).all()


def test_close_levels_keep_the_plain_sum():
    ds = priced(GBM, option(), 0.01, method={"scheme": "milstein"})
    assert (ds.level_weight == 1).all()
    assert ds.estimate.item() == pytest.approx(ds.level_mean.sum().item())


ROUGH_HESTON = {
    "kind": "heston",
    "spot": 100,
    "rate": 0.05,
    "variance": 0.04,
    "long_variance": 0.04,
    "mean_reversion": 1.5,
    "vol_of_variance": 0.5,
    "correlation": -0.7,
}


@pytest.mark.study
@pytest.mark.parametrize("name", ["sampler", "heston"])
def test_the_error_bar_over_400_seeds(name):
    tables, exact = {"sampler": SAMPLER, "rmse": 0.02}, 2.0**-4
    if name == "heston":
        method = {"scheme": "euler", "smoothing": "none"}
        tables = {"model": ROUGH_HESTON, "payoff": DIGITAL, "method": method, "rmse": 0.4}
        exact = oracles.price(ROUGH_HESTON, DIGITAL)
    ds = campaign.run(tables | {"sweep": {"seed": range(400)}})
    ratio = math.sqrt(((ds.estimate - exact) ** 2).mean()) / tables["rmse"]
    print(f"observed RMSE / target {ratio:.2f}")
    assert (ds.level_weight.isel(level=0) < 1).mean() > 0.9
    assert ratio <= 1.1
