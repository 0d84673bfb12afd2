import math

import numpy as np
import pytest
from scipy import optimize

import campaign
from tests import oracles
from tests.support import GBM, HESTON, assert_close, assert_same_bits, option, sampler_of

CALL, ASIAN = oracles.price(GBM, option()), 5.7630879  # the Geman-Yor transform
BARRIER, LOOKBACK = (
    option("barrier", barrier=85, direction="down", knock="out"),
    option("lookback", strike=None),
)
NOTEBOOK = {
    "model": {"kind": "gbm", "spot": 11, "rate": 0.02, "volatility": 0.3, "dividend": 0.01},
    "payoff": option("asian", strike=10, maturity=0.25, fixings=10),
}
RARE = {"model": GBM, "payoff": option(strike=160, maturity=0.5)}


def run(rmse=0.01, model=GBM, payoff=None, **method):
    return campaign.run({"rmse": rmse, "model": model, "payoff": payoff or option(), "method": method})


def work(ds):
    """Cost for a unit of precision."""
    return (ds.cost * ds.std_error**2).item()


@pytest.mark.parametrize(
    ("model", "payoff", "gain"),
    [
        (GBM, option(), 100),
        (GBM, option("asian"), 25),
        (GBM, LOOKBACK, 5),
        (GBM, BARRIER, 5),
        (HESTON, option(), 5),
    ],
)
def test_sobol_points_cut_the_cost(model, payoff, gain):
    quasi = run(0.001, model, payoff, scheme="milstein", points="sobol")
    assert_close(quasi, ASIAN if payoff["kind"] == "asian" else oracles.price(model, payoff))
    # Cost times squared error only grows as the target tightens, so this understates random points.
    assert quasi.cost * gain < 100 * run(0.01, model, payoff, scheme="milstein").cost


def test_constructions_agree_and_beat_increments_on_an_uneven_grid():
    model = GBM | {"spot": [100, 100], "correlation": 0.3}
    payoff = option("asian", on="basket", weights=[0.5, 0.5], fixings=(np.arange(1, 25) / 24) ** 2)
    found = {
        name: run(0.002, model, payoff, points="sobol", construction=name)
        for name in ("incremental", "bridge", "spectral")
    }
    for name in ("bridge", "spectral"):
        assert_close(found[name], found["incremental"].estimate.item(), accuracy=4 * 0.002)
        assert found[name].cost < found["incremental"].cost / 2


def test_sobol_points_run_out_into_random_ones():
    payoff = option("asian", average="geometric", fixings=1500)
    discrete = (
        oracles.price(GBM, payoff | {"fixings": None}) + 5.5 / 1500
    )  # to first order in the spacing
    assert_close(run(0.01, GBM, payoff, points="sobol"), discrete, accuracy=0.002)


@pytest.mark.parametrize(
    "method",
    [
        {"antithetic": True},
        {"moment_matching": True},
        {"generator": "threefry"},
        {"generator": "threefry", "points": "sobol"},
        {"controls": ["asset", "european", "geometric_asian"]},
        {"controls": ["geometric_asian"], "antithetic": True, "importance_shift": "auto"},
        {"controls": ["european"], "points": "sobol", "importance_shift": 0.3},
    ],
)
@pytest.mark.parametrize("scheme", ["euler", "exact"])
def test_each_technique_leaves_the_mean_alone(method, scheme):
    ds = run(0.003, GBM, option("asian"), scheme=scheme, **method)
    assert_close(ds, ASIAN)
    assert "disagrees" not in ds.warnings.item()
    assert ("Moment matching biases" in ds.notes.item()) == ("moment_matching" in method)


def test_the_generators_give_different_samples():
    assert run().estimate != run(generator="threefry").estimate


def test_the_notebooks_asian_with_antithetics_and_the_geometric_control():
    plain, paired = run(0.001, **NOTEBOOK), run(0.001, **NOTEBOOK, antithetic=True)
    controlled = run(1e-5, **NOTEBOOK, controls=["geometric_asian"])
    assert_close(controlled, 1.0834, accuracy=0.001)
    assert 2.5 < math.sqrt(work(plain) / work(paired)) < 3.5
    assert math.sqrt(work(plain) / work(controlled)) > 50


def test_an_output_with_a_stated_mean_is_a_control_and_a_wrong_mean_is_noticed():
    payoff = {"kind": "formula", "maturity": 1, "value": {"call": "max(S - 100, 0)", "stock": "S"}}
    plain = campaign.run({"rmse": {"call": 0.01}, "model": HESTON, "payoff": payoff})
    right, wrong = (
        run(0.01, HESTON, payoff, controls=["stock"], control_means={"stock": m}) for m in (100, 101)
    )
    assert_close(right, oracles.price(HESTON, option()), "call")
    assert right.cost < plain.cost / 1.5
    assert "control_means" in wrong.warnings.item() and "control_means" not in right.warnings.item()


@pytest.mark.parametrize("scheme", ["exact", "milstein"])
def test_importance_sampling_of_a_rare_call(scheme):
    def cost(**method):
        ds = campaign.run(RARE | {"relative_rmse": 0.01, "method": {"scheme": scheme, **method}})
        assert_close(ds, oracles.price(**RARE))
        return ds.cost.item()

    assert cost(importance_shift="auto") * 100 < cost()


def test_the_shift_is_found_even_where_no_pilot_sees_the_event():
    payoff = option(option="put", strike=25)
    ds = campaign.run(
        {"relative_rmse": 0.01, "model": GBM, "payoff": payoff, "method": {"importance_shift": "auto"}}
    )
    d = (math.log(4) + 0.03) / 0.2
    assert_close(
        ds, 25 * math.exp(-0.05) * math.erfc(d / 2**0.5) / 2 - 50 * math.erfc((d + 0.2) / 2**0.5)
    )


INSTRUMENTS = {"exotic": "max(average(S) - 100, 0)", "stock": "S", "call": "max(S - 105, 0)"}
WEIGHTED = {
    "model": GBM,
    "payoff": {"kind": "formula", "maturity": 1, "fixings": 4, "value": INSTRUMENTS},
}


@pytest.mark.parametrize("weighting", ["quadratic", "kullback_leibler"])
def test_weighted_monte_carlo_against_the_same_samples_in_numpy(weighting, folder):
    prices = {"stock": 100.0, "call": 8.6}
    tables = WEIGHTED | {"method": {"level": 0, "calibration": prices, "weighting": weighting}}
    ds = campaign.run(tables | {"rmse": 0.02}, "store")
    assert ds.status == "converged" and ds.rmse.sel(output="exotic") <= 0.02
    np.testing.assert_allclose(
        ds.estimate.sel(output=list(prices)), list(prices.values()), rtol=0, atol=1e-10
    )
    sampler, n = sampler_of(**WEIGHTED), ds.samples.item()
    v, *g = (x[0] for x in sampler.values(0, 0, n // sampler.profile.blocks[0]).values())

    def solve(targets):
        x = np.array(g) - np.array(targets)[:, None]
        if weighting == "quadratic":  # a regression on the instruments as control variates
            slopes = np.linalg.lstsq((x - x.mean(1, keepdims=True)).T, v)[0]
            return v.mean() - slopes @ x.mean(1), None
        tilt = optimize.root(lambda t: x @ np.exp(t @ x) / n, [0, 0], tol=1e-13).x
        weights = np.exp(tilt @ x) / np.exp(tilt @ x).sum()
        return weights @ v, 1 / (weights @ weights)

    value, effective = solve([100, 8.6])
    assert ds.estimate.sel(output="exotic") == pytest.approx(value, abs=1e-9)
    hedge = (solve([100, 8.601])[0] - solve([100, 8.599])[0]) / 0.002
    assert ds.hedge_ratio.sel(output="exotic", instrument="call") == pytest.approx(hedge, rel=1e-5)
    assert 0.8 * n < ds.effective_samples < n and effective in (
        None,
        pytest.approx(ds.effective_samples.item()),
    )
    assert_same_bits(campaign.resume("store"), ds)
    assert campaign.resume("store", rmse=0.01).samples > 3 * n


@pytest.mark.parametrize(
    ("values", "prices", "weighting"),
    [
        ({}, {"call": -1}, "quadratic"),
        ({}, {"call": -1}, "kullback_leibler"),
        ({}, {"stock": 130, "call": 2}, "kullback_leibler"),
        ({"twice": "2 * S"}, {"stock": 100, "twice": 201}, "quadratic"),
        ({"twice": "2 * S"}, {"stock": 100, "twice": 201}, "kullback_leibler"),
    ],
)
def test_prices_that_cannot_be_matched_fail_clearly(values, prices, weighting):
    with pytest.warns(campaign.CampaignWarning, match="no weights match method.calibration"):
        ds = run(
            0.05,
            GBM,
            WEIGHTED["payoff"] | {"value": INSTRUMENTS | values},
            level=0,
            calibration=prices,
            weighting=weighting,
        )
    assert ds.status == "failed"


@pytest.mark.parametrize(
    ("model", "method", "reason"),
    [
        (GBM, {"points": "sobol", "antithetic": True}, "balanced already"),
        (GBM, {"points": "sobol", "moment_matching": True}, "balanced already"),
        (GBM, {"controls": ["geometric"]}, "Did you mean geometric_asian"),
        (GBM, {"controls": ["price"]}, "must state the mean"),
        (HESTON, {"controls": ["european"]}, "closed forms only"),
        (HESTON, {"importance_shift": [1]}, "each of 2 motions"),
        (GBM, {"importance_shift": [1, 2]}, "each of 1 motions"),
        (GBM, {"calibration": {"price": 10}}, "Set method.level"),
    ],
)
def test_what_does_not_apply_is_refused(model, method, reason):
    with pytest.raises(campaign.CampaignError, match=reason):
        run(1, model, **method)
