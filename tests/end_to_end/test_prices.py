import math

import numpy as np
import pytest
from scipy import stats

import campaign
from tests import oracles
from tests.support import GBM, HESTON, assert_close, formula, option


def gbm(spot, rate, volatility, dividend=0, **more):
    return {
        "kind": "gbm",
        "spot": spot,
        "rate": rate,
        "volatility": volatility,
        "dividend": dividend,
        **more,
    }


def heston(*numbers):
    return dict(zip(HESTON, ("heston", *numbers), strict=True))


def agrees(value, model, payoff, share=2e-3, accuracy=0.0, **method):
    ds = campaign.run({"rmse": share * abs(value), "model": model, "payoff": payoff, "method": method})
    assert_close(ds, value, accuracy=accuracy)
    return ds


PUBLISHED = {
    "Linetsky (2004), table 3": (0.2464156905, gbm(2, 0.05, 0.5), option("asian", strike=2)),
    "Haug (1998), p. 72": (
        2.358,
        gbm(100, 0.08, 0.25, 0.04),
        option("barrier", maturity=0.5, barrier=105, direction="up", knock="out", rebate=3),
    ),
    "Broadie, Glasserman and Kou (1999)": (
        23.7884,
        gbm(100, 0.05, 0.3),
        option("lookback", strike=None),
    ),
    "Fang and Oosterlee (2008), table 3": (
        0.273306496,
        GBM,
        option("digital", maturity=0.1, strike=120, cash=120),
    ),
    "Andersen (2008), case I": (
        35.8497697,
        heston(100, 0, 0.04, 0.5, 0.04, 1, -0.9),
        option(maturity=10, strike=70),
    ),
    "Broadie and Kaya (2006)": (
        6.80611331,
        heston(100, 0.0319, 0.010201, 6.21, 0.019, 0.61, -0.7),
        option(),
    ),
    "Surkov (2009), table C.1": (
        4.391243,
        gbm(100, 0.05, 0.15, kind="merton", jump_rate=0.1, jump_mean=-0.9, jump_std=0.45),
        option(maturity=0.25),
    ),
    "Dempster and Hong (2002)": (
        7.5423239,
        gbm([100, 96], 0.1, [0.2, 0.1], 0.05, correlation=0.5),
        option(strike=2, on="basket", weights=[1, -1]),
    ),
    "Krekel et al. (2004)": (
        28.0073695,
        gbm([100] * 4, 0, 0.4, correlation=0.5),
        option(maturity=5, on="basket", weights=[0.25] * 4),
    ),
}


@pytest.mark.parametrize("source", PUBLISHED)
def test_published_prices(source):
    agrees(*PUBLISHED[source], share=1e-3, accuracy=1e-4)


def random_contract(seed):
    rng = np.random.default_rng(seed)
    u = lambda low, high: float(rng.uniform(low, high))  # noqa: E731
    model = gbm(u(50, 150), u(-0.01, 0.1), u(0.1, 0.5), u(0, 0.05))
    spot, maturity = model["spot"], u(0.3, 2)
    terms = {"option": ("call", "put")[seed % 2], "strike": spot * u(0.85, 1.15), "maturity": maturity}
    jumps = {"kind": "merton", "jump_rate": u(0.1, 4), "jump_mean": u(-0.2, 0.1), "jump_std": u(0, 0.3)}
    clock = {"kind": "variance_gamma", "variance_rate": u(0.05, 0.8), "skew": u(-0.3, 0.1)}
    stochastic = heston(
        spot, model["rate"], u(0.01, 0.1), u(0.3, 6), u(0.01, 0.1), u(0.1, 1), u(-0.9, 0.5)
    )
    two = model | {
        "spot": [spot, spot * u(0.9, 1.1)],
        "volatility": [u(0.1, 0.4), u(0.1, 0.4)],
        "correlation": u(-0.9, 0.9),
    }
    contracts = [
        *(
            (
                model,
                option(
                    "barrier", barrier=spot * u(*span), direction=direction, knock=knock, rebate=u(0, 5)
                ),
            )
            for direction, span in (("up", (1.05, 1.4)), ("down", (0.7, 0.95)))
            for knock in ("in", "out")
        ),
        (model, option()),
        (model, option("digital", cash=10)),
        (model, option("lookback")),
        (model, option("asian", average="geometric")),
        (model, option("asian", average="geometric", fixings=12)),
        (
            model,
            option("asian", average="geometric", fixings=[maturity * x for x in (0.1, 0.45, 0.5, 0.9)]),
        ),
        (two, option(on="max")),
        (two, option(on="min")),
        *(
            (other, option(kind))
            for other in (model | jumps, model | clock, stochastic)
            for kind in ("european", "digital")
        ),
    ]
    model, payoff = contracts[seed // 2 % len(contracts)]
    return model, payoff | terms


@pytest.mark.parametrize(
    "seed", [*range(36), *(pytest.param(s, marks=pytest.mark.study) for s in range(36, 360))]
)
def test_random_contracts_against_quantlib(seed):
    model, payoff = random_contract(seed)
    value = oracles.price(model, payoff)
    agrees(value, model, payoff, share=3e-3)
    if model["kind"] in ("gbm", "merton"):
        scheme = ("milstein", "euler")[seed // 2 % 3 == 0]
        agrees(value, model, payoff, share=3e-3, scheme=scheme, refinement=2 + 2 * (seed % 2))


@pytest.mark.parametrize("monitoring", ["bridge", "shifted", "plain"])
@pytest.mark.parametrize(
    "payoff",
    [
        option("lookback", strike=None, option="put", extreme=110),
        option("barrier", barrier=90, direction="down", knock="out"),
    ],
)
def test_every_kind_of_monitoring_has_the_same_limit(payoff, monitoring):
    agrees(oracles.price(GBM, payoff), GBM, payoff, 5e-3, scheme="milstein", monitoring=monitoring)


def test_a_discrete_barrier_with_two_fixings_is_a_bivariate_normal():
    payoff = formula("minimum(S) > 95", fixings=[0.4, 1])
    d = [(math.log(100 / 95) + 0.03 * t) / (0.2 * math.sqrt(t)) for t in (0.4, 1)]
    value = math.exp(-0.05) * stats.multivariate_normal(cov=[[1, 0.4**0.5], [0.4**0.5, 1]]).cdf(d)
    agrees(value, GBM, payoff)
    rebate_only = option(
        "barrier", strike=1e9, barrier=95, direction="down", knock="in", rebate=1, fixings=[0.4, 1]
    )
    agrees(value, GBM, rebate_only, scheme="milstein")


def test_a_barrier_that_is_crossed_at_the_start_has_been_hit():
    payoff = option("barrier", barrier=110, direction="down", knock="out", rebate=3)
    assert campaign.run({"rmse": 0.01, "model": GBM, "payoff": payoff}).estimate.item() == 3
    agrees(oracles.price(GBM, option()), GBM, payoff | {"knock": "in"})


@pytest.mark.parametrize("smoothing", ["auto", "vibrato", "splitting", "none"])
def test_a_two_asset_digital_by_every_smoothing(smoothing):
    model = gbm([100, 90], 0.05, [0.2, 0.3], correlation=0.5)
    d = [(0.05 - v * v / 2) / v for v in model["volatility"]]
    value = math.exp(-0.05) * stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(d)
    agrees(value, model, formula("(S1 > 100) * (S2 > 90)"), scheme="milstein", smoothing=smoothing)


def test_a_singular_correlation_is_taken_and_an_indefinite_one_refused():
    basket = option(on="basket", weights=[0.2, 0.3, 0.5])
    agrees(oracles.price(GBM, option()), GBM | {"spot": [100] * 3, "correlation": 1}, basket)
    with pytest.raises(campaign.CampaignError, match="negative eigenvalue"):
        agrees(1, GBM | {"spot": [100] * 3, "correlation": -0.9}, basket)


@pytest.mark.parametrize("scheme", ["exact", "milstein"])
def test_jump_adapted_paths_against_a_plain_simulation(scheme):
    """Under Merton's model the mean of an average is known, and a fine walk bounds the minimum."""
    model = GBM | {"kind": "merton", "jump_rate": 3, "jump_mean": -0.05, "jump_std": 0.1}
    agrees(
        math.exp(-0.05) * 100 * math.expm1(0.05) / 0.05,
        model,
        formula("average(S)"),
        2e-4,
        scheme=scheme,
    )
    rng, n, steps = np.random.default_rng(0), 40_000, 250
    x, lowest, h = np.zeros(n), np.zeros(n), 1 / steps
    drift = 0.03 - 3 * math.expm1(-0.045)
    for _ in range(steps):
        move = drift * h + 0.2 * h**0.5 * rng.standard_normal(n)
        lowest = np.minimum(
            lowest, x + (move - np.sqrt(move**2 - 0.08 * h * np.log(rng.random(n)))) / 2
        )
        jumps = rng.poisson(3 * h, n)
        x += move - 0.05 * jumps + 0.1 * np.sqrt(jumps) * rng.standard_normal(n)
    values = 100 * np.exp(np.minimum(lowest, x) - 0.05)
    agrees(values.mean(), model, formula("minimum(S)"), 2e-4, 4 * values.std() / n**0.5, scheme=scheme)


def test_feynman_kac_with_a_source_and_killing():
    """A path is alive or killed, and Cameron and Martin give the chance of the first."""
    model = {"kind": "sde", "initial": {"X": 0}, "drift": {"X": "0"}, "diffusion": {"X": ["1"]}}
    alive = "exp(-integral(X**2 / 2))"
    payoff = formula({"alive": alive, "killed": f"integral(X**2 / 2 * {alive})"})
    ds = campaign.run({"rmse": 3e-4, "model": model, "payoff": payoff})
    assert_close(ds, math.cosh(1) ** -0.5, "alive")
    assert_close(ds, 1 - math.cosh(1) ** -0.5, "killed")


def test_equations_with_time_and_correlated_motions():
    model = {
        "kind": "sde",
        "initial": {"X": 0, "Y": 1},
        "drift": {"X": "cos(t)", "Y": "0"},
        "diffusion": {"X": ["t", "0"], "Y": ["0", "2"]},
        "correlation": -0.6,
    }
    agrees(math.sin(2) - 0.6 * 4, model, formula("X * Y", maturity=2), 5e-3)


def test_a_path_that_turns_nan_fails_its_run_with_level_sample_and_cause(folder):
    model = {
        "kind": "sde",
        "initial": {"X": 0.04},
        "drift": {"X": "0"},
        "diffusion": {"X": ["s * sqrt(X)"]},
        "parameters": {},
    }
    tables = {
        "rmse": 0.01,
        "model": model,
        "payoff": formula("X > 0.04"),
        "method": {"scheme": "euler"},
    }
    with pytest.warns(campaign.CampaignWarning, match="campaign replay"):
        ds = campaign.run(tables | {"sweep": {"model.parameters.s": [0.001, 0.3]}}, "store")
    assert list(ds.status.values) == ["converged", "failed"]
    assert "on level" in ds.message.values[1] and "sample" in ds.message.values[1]
    assert "sqrt(max(X, 0))" in ds.message.values[1]
