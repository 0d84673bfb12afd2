"""Options with many fixings, whose level 0 is a sketch, against closed forms and quadrature."""

import math

import numpy as np
import pytest
from scipy import signal, stats

import campaign
from tests import oracles
from tests.market_oracles import LOCAL, backward, slope
from tests.support import (
    GBM,
    HESTON,
    assert_consistent,
    assert_honest,
    assert_same_bits,
    option,
    priced,
    sampler_of,
)

pytestmark = pytest.mark.usefixtures("folder")

DAILY_ASIAN = option("asian", fixings=252)
DAILY_BARRIER = option("barrier", barrier=85, direction="down", knock="out", fixings=252)
ASIAN_PRICE, ASIAN_ACCURACY = 5.78184734, 2e-4
"""By Sobol points with a geometric control."""
GEOMETRIC = option("asian", average="geometric", fixings=360)
WEEKDAYS = [day / 360 for day in range(1, 361) if day % 7 < 5]
LATE, EARLY = WEEKDAYS[170:], [0.0, *WEEKDAYS[:100]]
WHOLE_PATHS = {"steps": 1}


def by_quadrature(payoff, model=GBM):
    """A knock-out's price, by convolving from fixing to fixing on a grid that straddles the barrier."""
    rate, volatility, dx = model["rate"], model["volatility"], 4e-4
    x = math.log(payoff["barrier"]) + dx * (np.arange(-5000, 5000) + 0.5)
    s, fixings = np.exp(x), payoff["fixings"]
    times = np.arange(1, fixings + 1) / fixings if isinstance(fixings, int) else np.array(fixings)
    is_alive = (s > payoff["barrier"]) == (payoff["direction"] == "down")
    value = np.maximum((s - payoff["strike"]) * (1 if payoff["option"] == "call" else -1), 0)
    nodes = sorted({0.0, *times, 1.0})
    for start, end in zip(nodes[-2::-1], nodes[::-1], strict=False):
        value = np.where(is_alive, value, payoff.get("rebate", 0)) if end in times else value
        h = end - start
        density = stats.norm.pdf(
            dx * np.arange(-2500, 2501), (volatility**2 / 2 - rate) * h, volatility * math.sqrt(h)
        )
        value = math.exp(-rate * h) * dx * signal.fftconvolve(value, density, "same")
    return np.interp(math.log(model["spot"]), x, value)


def by_spitzer(fixings):
    """A floating lookback call on GBM, from the law of a random walk's least value."""
    t = np.arange(1, fixings + 1) / fixings
    mean, spread = 0.03 * t, 0.2 * np.sqrt(t)
    below = stats.norm.cdf(mean / spread) + np.exp(0.05 * t) * stats.norm.cdf(-mean / spread - spread)
    means = [1.0]
    for n in range(1, fixings + 1):
        means.append(np.dot(below[:n], means[::-1]) / n)
    return 100 * (1 - math.exp(-0.05) * means[-1])


def assert_sketched(ds):
    """Level 0 is far cheaper than level 1, which is exact."""
    assert ds.level.size == 2
    assert ds.level_cost[1] >= 8 * ds.level_cost[0]
    assert (ds.bias == 0).all()


def test_a_daily_asian_and_a_daily_barrier_cost_far_less_than_whole_paths():
    asian, barrier = priced(GBM, DAILY_ASIAN, 0.005), priced(GBM, DAILY_BARRIER, 0.01)
    assert_honest(asian, ASIAN_PRICE, accuracy=ASIAN_ACCURACY)
    assert_honest(barrier, by_quadrature(DAILY_BARRIER))
    for ds in (asian, barrier):
        assert_sketched(ds)
        assert ds.savings.item() > 25
        assert not ds.warnings.item()


@pytest.mark.parametrize("fixings", [360, WEEKDAYS, LATE, EARLY])
@pytest.mark.parametrize("method", [{}, {"antithetic": True}])
def test_a_geometric_asian_on_any_calendar(fixings, method):
    payoff = GEOMETRIC | {"fixings": fixings}
    ds = priced(GBM, payoff, 0.003, method=method)
    assert_sketched(ds)
    assert_honest(ds, oracles.price(GBM, payoff))


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({"barrier": 99.5}, {}),
        ({"barrier": 120, "direction": "up", "fixings": WEEKDAYS}, {}),
        ({"barrier": 120, "direction": "up", "fixings": LATE}, {"points": "sobol"}),
        ({"barrier": 70, "option": "put", "fixings": EARLY}, {"antithetic": True}),
        ({"barrier": 92, "rebate": 4, "fixings": 52}, {}),
    ],
)
def test_barriers_against_quadrature(keys, method):
    ds = priced(GBM, DAILY_BARRIER | keys, 0.005, method=method)
    assert_sketched(ds)
    assert_honest(ds, by_quadrature(DAILY_BARRIER | keys), accuracy=1e-3)


def test_a_knock_in_ladder_and_a_lookback():
    strikes = [80, 100, 120]
    ds = priced(GBM, DAILY_BARRIER | {"knock": "in", "strike": strikes}, 0.01)
    exact = [
        oracles.price(GBM, option(strike=k)) - by_quadrature(DAILY_BARRIER | {"strike": k})
        for k in strikes
    ]
    assert_sketched(ds)
    assert (abs(ds.price_estimate - exact) < 4 * ds.price_rmse + 1e-3).all()
    ds = priced(GBM, option("lookback", strike=None, fixings=252), 0.005)
    assert_sketched(ds)
    assert_honest(ds, by_spitzer(252))


def test_a_loose_target_costs_no_more_than_whole_paths_and_a_rare_knock_in_raises_no_alarm():
    payoff, seeds = DAILY_BARRIER | {"barrier": 75, "fixings": 64}, {"seed": range(20)}
    sketched, whole = (
        priced(GBM, payoff, 0.2, method=method, sweep=seeds) for method in ({}, WHOLE_PATHS)
    )
    assert sketched.cost.sum() < whole.cost.sum()
    tables = {"model": GBM, "payoff": payoff | {"knock": "in"}, "relative_rmse": 0.2, "sweep": seeds}
    ds = campaign.run(tables)
    assert not any("disagrees" in text for text in ds.warnings.values)
    assert_honest(ds, oracles.price(GBM, option()) - by_quadrature(payoff), accuracy=1e-4)


def test_greeks():
    names = ["delta", "vega", "rho", "theta", "gamma"]
    ds = priced(GBM, GEOMETRIC, {"vega": 0.05}, names)
    assert_sketched(ds)
    for name in names:
        assert_honest(ds, oracles.greek(name, GBM, GEOMETRIC), name, 1e-4)
    ds = priced(GBM, DAILY_BARRIER, {"delta": 0.003}, ["delta", "vega"])
    assert_sketched(ds)
    for name, key, size in (("delta", "spot", 0.5), ("vega", "volatility", 0.002)):
        exact = slope(lambda x, key=key: by_quadrature(DAILY_BARRIER, GBM | {key: GBM[key] + x}), size)
        assert_honest(ds, exact, name)


def test_curves_dividends_and_local_volatility_against_a_backward_equation():
    curves = {
        "rate": {"times": [0.4, 2], "forward": [0.01, 0.08]},
        "volatility": {"times": [0.3, 2], "forward": [0.35, 0.15]},
        "cash_dividends": {"times": [0.55], "amounts": [4]},
    }
    events = {i / 64: lambda s, after: np.where(s > 85, after, 0) for i in range(1, 64)}
    events[1.0] = lambda s, _: np.maximum(s - 100, 0)
    for model in (GBM | curves, LOCAL):
        ds = priced(model, DAILY_BARRIER | {"fixings": 64}, 0.02)
        assert_honest(ds, backward(model, events)[0], accuracy=2e-3)


SEVERAL = GBM | {"spot": [100, 90], "volatility": [0.2, 0.3], "correlation": 0.4}
BASKET = {"on": "basket", "weights": [0.5, 0.5]}


@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (GBM, DAILY_ASIAN | {"fixings": LATE, "past_fixings": [90, 120]}),
        (GBM | {"cash_dividends": {"times": [0.001, 0.5], "amounts": [2, 5]}}, DAILY_BARRIER),
        (SEVERAL, DAILY_BARRIER | BASKET),
        (SEVERAL, option("lookback", on="max", fixings=64)),
        (HESTON, DAILY_ASIAN),
        (LOCAL, DAILY_ASIAN),
    ],
)
def test_a_sketch_has_one_mean_alone_and_beside_its_path_and_changes_no_price(model, payoff):
    tables = {"model": model, "payoff": payoff}
    assert sampler_of(**tables).profile.sketches
    assert_consistent(tables, 1, 100_000)
    ds, whole = priced(model, payoff, 0.02), priced(model, payoff, 0.04, method=WHOLE_PATHS)
    assert_honest(ds, whole.estimate.item(), accuracy=4 * whole.rmse.item())


def test_statistics_are_those_of_whole_paths_even_if_added_later():
    tables = {"model": GBM, "payoff": DAILY_BARRIER | {"barrier": 95}, "rmse": {"price": 0.05}}
    campaign.run(tables, store="daily.zarr")
    tables |= {"statistics": {"paid": "probability(price > 0)"}, "rmse": {"price": 0.05, "paid": 0.002}}
    strikes = (by_quadrature(tables["payoff"] | {"strike": k}) for k in (99.9, 100.1))
    exact = (next(strikes) - next(strikes)) / 0.2 * math.exp(0.05)
    assert_honest(campaign.run(tables, store="daily.zarr"), exact, "paid")
    ds = priced(GBM, GEOMETRIC | {"strike": 0}, 0.05, statistics={"high": "quantile(price, 0.95)"})
    n = GEOMETRIC["fixings"]
    mean, spread = 0.03 * (n + 1) / (2 * n), 0.2 * math.sqrt((n + 1) * (2 * n + 1) / 6) / n
    assert_honest(ds, 100 * math.exp(mean - 0.05 + spread * stats.norm.ppf(0.95)), "high")


@pytest.mark.parametrize(
    "change",
    [
        {"method": {"level": 0}},
        {"method": WHOLE_PATHS},
        {"method": {"planner": "giles2008"}},
        {"method": {"importance_shift": 1.0}},
        {"model": GBM | {"spot": 84.9}},
        {"model": GBM | {"volatility": 1.5}},
        {"payoff": DAILY_BARRIER | {"fixings": 12}},
    ],
)
def test_elsewhere_level_0_holds_every_fixing(change):
    tables = {"model": GBM, "payoff": DAILY_BARRIER} | change
    assert sampler_of(**tables).profile.costs[0] == tables["payoff"]["fixings"]


def test_a_budget_never_passes_a_sketch_off_as_the_price():
    tables = {"model": GBM, "payoff": DAILY_BARRIER}
    ds = campaign.run(tables | {"rmse": 0.02, "budget": {"max_level": 0}})
    assert_honest(ds, by_quadrature(DAILY_BARRIER))
    ds = campaign.run(tables | {"budget": {"max_cost": 2e6}}).isel(output=0)
    assert ds.status == "spent"
    assert abs(ds.estimate - by_quadrature(DAILY_BARRIER)) < 4 * ds.rmse < 0.15
    ds = priced(HESTON, DAILY_ASIAN, 0.05, budget={"max_level": 2})
    assert (ds.status.item(), ds.finest_level.item()) == ("converged", 3)


def test_the_same_bits_on_any_workers_and_a_forecast_near_the_cost():
    tables = {"model": GBM, "payoff": DAILY_ASIAN, "rmse": 0.003}
    ds = campaign.run(tables, workers=1)
    assert_same_bits(ds, campaign.run(tables, workers=2))
    assert 0.5 < campaign.plan(tables).cost.item() / ds.cost.item() < 2


@pytest.mark.study
@pytest.mark.parametrize(
    ("payoff", "rmse"),
    [
        (GEOMETRIC, 0.03),
        (GEOMETRIC | {"strike": 145}, 0.0005),
        (DAILY_BARRIER, 0.03),
        (DAILY_BARRIER | {"option": "put", "barrier": 60}, 0.03),
    ],
)
@pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")
def test_the_error_bar_over_400_seeds(payoff, rmse):
    exact = by_quadrature(payoff) if "barrier" in payoff else oracles.price(GBM, payoff)
    ds = priced(GBM, payoff, rmse, sweep={"seed": range(400)})
    ratio = math.sqrt(((ds.estimate - exact) ** 2).mean()) / rmse
    print(f"observed RMSE / target {ratio:.2f}")
    assert ratio <= 1.1
