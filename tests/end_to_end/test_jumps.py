"""Models with jumps, and jumps in a user's equation, against transforms and QuantLib."""

import math
import tomllib

import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import campaign
from campaign.errors import InputError
from tests.levy_oracles import bermudan_put, call
from tests.market_oracles import slope
from tests.support import (
    GBM,
    HESTON,
    ROOT,
    assert_consistent,
    assert_honest,
    formula,
    option,
    priced,
    sde,
)

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::campaign.CampaignWarning"),
]

NORMAL_JUMPS = {"jump_rate": 1, "jump_mean": -0.1, "jump_std": 0.2}
MERTON = GBM | {"kind": "merton"} | NORMAL_JUMPS
KOU = GBM | {
    "kind": "kou",
    "volatility": 0.16,
    "jump_rate": 1,
    "up_probability": 0.4,
    "up_decay": 10,
    "down_decay": 5,
}
NIG = {"kind": "nig", "spot": 100, "rate": 0.05, "tail": 15, "skew": -5, "scale": 0.5}
BATES = HESTON | {"kind": "bates"} | NORMAL_JUMPS
WILD_BATES = BATES | {"vol_of_variance": 0.9}
OWN_MERTON = sde(
    "(0.05 - lam * (exp(-0.08) - 1)) * X",
    "0.2 * X",
    100,
    rate=0.05,
    parameters={"lam": 1},
    jumps=[{"rate": "lam", "size": {"X": "X * (exp(-0.1 + 0.2 * normal) - 1)"}}],
)
OWN_KOU = sde(
    f"(0.05 - {0.4 / 9 - 0.6 / 6}) * X",
    "0.16 * X",
    100,
    rate=0.05,
    jumps=[
        {"rate": 0.4, "size": {"X": "X * (uniform**-0.1 - 1)"}},
        {"rate": 0.6, "size": {"X": "X * (uniform**0.2 - 1)"}},
    ],
)
KNOCK_OUT = option("barrier", barrier=80, direction="down", knock="out")


def bates_call(model, strike=100, years=1):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, count)) for x in (model["rate"], 0))
    keys = (
        "variance",
        "mean_reversion",
        "long_variance",
        "vol_of_variance",
        "correlation",
        *NORMAL_JUMPS,
    )
    process = ql.BatesProcess(
        *curves, ql.QuoteHandle(ql.SimpleQuote(model["spot"])), *map(model.get, keys)
    )
    own = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + 365 * years)
    )
    own.setPricingEngine(ql.BatesEngine(ql.BatesModel(process)))
    return own.NPV()


@pytest.mark.parametrize(
    ("model", "like"),
    [(KOU, KOU), (KOU | {"jump_rate": 30},) * 2, (NIG, NIG), (OWN_MERTON, MERTON), (OWN_KOU, KOU)],
)
@pytest.mark.parametrize("method", [{}, {"points": "sobol", "steps": 3}, {"antithetic": True}])
def test_a_call_and_its_delta(model, like, method):
    ds = priced(model, option(), {"price": 0.03, "delta": 0.003}, ["delta"], method=method)
    assert_honest(ds, call(like, 100, 1))
    assert_honest(ds, slope(lambda h: call(like | {"spot": 100 + h}, 100, 1), 0.1), "delta")


@pytest.mark.parametrize(
    ("model", "keys"),
    [(KOU, ["jump_rate", "up_probability", "up_decay"]), (NIG, ["tail", "skew", "scale"])],
)
def test_greeks_in_the_jumps(model, keys):
    ds = priced(model, option(), {"price": 0.01}, [f"model.{key}" for key in keys])
    for key in keys:
        expected = slope(lambda h, key=key: call(model | {key: model[key] + h}, 100, 1))
        assert_honest(ds, expected, f"model.{key}")
        assert ds.rmse.sel(output=f"model.{key}") < abs(expected) / 8


def test_a_greek_in_the_rate_of_a_users_jumps():
    ds = priced(OWN_MERTON, option(), {"model.parameters.lam": 0.1}, ["model.parameters.lam"])
    assert_honest(
        ds, slope(lambda h: call(MERTON | {"jump_rate": 1 + h}, 100, 1)), "model.parameters.lam"
    )


@pytest.mark.parametrize("model", [BATES, WILD_BATES])
def test_bates(model):
    assert_honest(priced(model, option(), 0.02), bates_call(model))
    digital = -slope(lambda h: bates_call(model, 100 + h), 0.1)
    assert_honest(priced(model, option("digital"), 0.001), digital)
    never = priced(model, KNOCK_OUT | {"barrier": 1}, 0.05)
    assert_honest(never, bates_call(model))
    mean = 100 * (1 - math.exp(-0.05)) / 0.05
    assert_honest(priced(model, option("asian", strike=0), 0.03), mean)


@pytest.mark.parametrize(("dates", "value"), [(12, 8.983106), (252, 8.967053)])
def test_a_barrier_under_nig(dates, value):
    assert_honest(priced(NIG | {"dividend": 0.02}, KNOCK_OUT | {"fixings": dates}, 0.02), value)


@pytest.mark.parametrize(("model", "like"), [(KOU, KOU), (NIG, NIG), (OWN_MERTON, MERTON)])
def test_a_bermudan_put(model, like):
    put = option("bermudan", option="put", exercise_dates=4)
    assert_honest(priced(model, put, 0.03), bermudan_put(like, 100, 1, 4), accuracy=0.02)


@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_a_bermudan_put_under_bates_with_a_steady_variance(noise):
    model = BATES | {"vol_of_variance": noise, "correlation": 0}
    put, method = (
        option("bermudan", option="put", exercise_dates=4),
        {"scheme": "exact"} if noise > 0.01 else {},
    )
    assert_honest(
        priced(model, put, 0.03, method=method), bermudan_put(MERTON, 100, 1, 4), accuracy=0.02
    )


def test_a_users_jumps_agree_with_the_built_in_at_a_barrier():
    built_in = priced(KOU, KNOCK_OUT, 0.01)
    assert_honest(priced(OWN_KOU, KNOCK_OUT, 0.03, seed=1), built_in.estimate.item(), accuracy=0.04)


def test_several_assets_jump_independently():
    """The mean of a product is known, and each asset alone is a model of one."""
    both = MERTON | {"spot": [100, 90], "correlation": 0.5, "jump_rate": [1, 3], "jump_std": [0.2, 0.1]}
    second = MERTON | {"spot": 90, "jump_rate": 3, "jump_std": 0.1}
    values = {"first": "max(S1 - 100, 0)", "second": "max(S2 - 100, 0)", "product": "S1 * S2 / 100"}
    for watched in ("", " + 0 * exp(-maximum(S1)) + 1e-9 * maximum(S2)"):
        ds = priced(both, formula({name: text + watched for name, text in values.items()}), 0.05)
        assert_honest(ds, call(MERTON, 100, 1), "first")
        assert_honest(ds, call(second, 100, 1), "second")
        assert_honest(ds, 90 * math.exp(0.05 + 0.02), "product")
    put = option("bermudan", option="put", exercise_dates=4, on="basket", weights=[1, 0])
    assert_honest(priced(both, put, 0.03), bermudan_put(MERTON, 100, 1, 4), accuracy=0.03)


def test_jumps_that_add_revert_and_are_thinned():
    """A count whose rate is 2 t, a state that jumps across zero, and the statistics of both."""
    model = {
        "kind": "sde",
        "initial": {"N": 0, "X": 1},
        "drift": {"N": "0", "X": "-X"},
        "diffusion": {"X": "0.1 * X"},
        "jumps": [{"rate": 2, "size": {"N": "uniform < t"}}, {"rate": 1, "size": {"X": "-3 + normal"}}],
    }
    payoff = formula({"count": "N", "level": "X"})
    ds = priced(model, payoff, 0.005, statistics={"none": "probability(count < 0.5)"})
    assert_honest(ds, 1, "count")
    assert_honest(ds, math.exp(-1) - 3 * (1 - math.exp(-1)), "level")
    assert_honest(ds, stats.poisson.pmf(0, 1), "none")


@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (OWN_KOU, option()),
        (OWN_MERTON, KNOCK_OUT),
        (BATES, option("lookback", strike=None)),
        (WILD_BATES, KNOCK_OUT),
        (WILD_BATES, option()),
        (KOU, option("asian")),
        (NIG, KNOCK_OUT),
    ],
)
def test_the_couplings_are_consistent(model, payoff):
    assert_consistent({"model": model, "payoff": payoff})


def test_the_wiener_hopf_example_agrees_with_the_built_in():
    ds = campaign.run(ROOT / "examples/wiener_hopf.toml")
    assert_honest(ds, call(KOU, 100, 1), "call")
    built_in = priced(KOU, formula("maximum(S) - S"), 0.01)
    assert_honest(ds, built_in.estimate.item(), "lookback", 0.04)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (NIG | {"skew": 14.5}, "between -tail and tail - 1"),
        (KOU | {"up_decay": 1}, "up_decay must be above 1"),
        (OWN_MERTON | {"jumps": [{"rate": "X", "size": {"X": "1"}}]}, r"jumps\[0\].rate may read only"),
        (
            OWN_MERTON | {"jumps": [{"rate": 1, "size": {"Y": "1"}}]},
            r"jumps\[0\].size.Y is not a state",
        ),
        (
            OWN_MERTON | {"jumps": [{"rate": -1, "size": {"X": "1"}}, {"rate": 2, "size": {"X": "1"}}]},
            "at least 0",
        ),
        (OWN_MERTON | {"parameters": {"lam": -1}}, "below 0"),
        (OWN_MERTON | {"parameters": {"lam": 501}}, "limit is 500"),
    ],
)
def test_bad_jumps_are_refused(model, words):
    with pytest.raises(InputError, match=words):
        priced(model, option(), 0.1)


@pytest.mark.study
@pytest.mark.parametrize("name", ["sde", "bates", "kou", "nig", "wiener-hopf"])
def test_the_error_bar_over_400_seeds(name):
    model = {"sde": OWN_MERTON, "bates": BATES, "nig": NIG}.get(name, KOU)
    value = bates_call(BATES) if name == "bates" else call(MERTON if name == "sde" else model, 100, 1)
    target, sweep = 0.3 if name == "wiener-hopf" else 0.1, {"seed": range(400)}
    if name == "wiener-hopf":
        tables = tomllib.loads((ROOT / "examples/wiener_hopf.toml").read_text())
        tables["sampler"] |= {"python": f"{ROOT}/examples/wiener_hopf.py:sample", "batch": 512}
        ds = campaign.run(tables | {"rmse": {"call": target}, "sweep": sweep}).sel(output="call")
    else:
        ds = priced(model, option(), target, sweep=sweep)
    error = np.sqrt(((ds.estimate - value) ** 2).mean()).item() / target
    print(f"{name}: error {error:.2f} of the target")
    assert (ds.status == "converged").all() and error <= 1.1
