"""Curves, cash dividends, local volatility and tables, against closed forms and finite differences."""

import datetime
import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import campaign
from campaign.errors import InputError
from tests.market_oracles import FLAT, GRID, LOCAL, RATES, VOLATILITIES, backward, shifted, slope, smile
from tests.support import (
    GBM,
    HESTON,
    assert_honest,
    assert_same_bits,
    formula,
    option,
    priced,
    sampler_of,
    sde,
)

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::campaign.CampaignWarning"),
]

CURVED = {"kind": "gbm", "spot": 100, "rate": RATES, "volatility": VOLATILITIES}
PAYING = GBM | {"rate": 0.06, "volatility": 0.3, "cash_dividends": {"times": [0.5], "amounts": [7]}}
SOBOL = {"points": "sobol"}
MODELS = {
    "heston": HESTON,
    "exact heston": HESTON | {"vol_of_variance": 0.9},
    "merton": GBM | {"kind": "merton", "jump_rate": 0.5, "jump_mean": -0.1, "jump_std": 0.15},
    "variance gamma": GBM | {"kind": "variance_gamma", "variance_rate": 0.2, "skew": -0.14},
    "local volatility": LOCAL,
}


def black(strike, time, volatility, rate=0.02, spot=100):
    d = (np.log(spot / strike) + rate * time) / (volatility * time**0.5) + volatility * time**0.5 / 2
    return spot * stats.norm.cdf(d) - strike * np.exp(-rate * time) * stats.norm.cdf(
        d - volatility * time**0.5
    )


def call_on(model, strike=100, maturity=1, **keys):
    return backward(model, {maturity: lambda s, _: np.maximum(s - strike, 0)}, **keys)


def down_and_out(barrier):
    return option("barrier", barrier=barrier, direction="down", knock="out")


@pytest.mark.parametrize(
    ("model", "payoff", "value"),
    [
        (CURVED, option(strike=105, maturity=1.5), 11.0635923),
        (CURVED, option("asian", maturity=1.5, average="geometric", fixings=12), 8.24049513),
        (PAYING, option(), 11.1061753),
        (PAYING, down_and_out(85), 9.35760226),
        (LOCAL | {"dividend": 0}, option(), 10.5684861),
        (LOCAL | {"dividend": 0}, down_and_out(90), 7.89816862),
    ],
)
@pytest.mark.parametrize("method", [SOBOL, {"scheme": "euler"}], ids=["sobol", "euler"])
def test_prices_from_formulas_and_finite_differences(model, payoff, value, method):
    assert_honest(
        priced(model, payoff, 0.004 if method is SOBOL else 0.03, method=method), value, accuracy=3e-4
    )


def test_every_form_of_a_curve_means_the_same():
    times = [0.3, 0.9, 2]
    integrals, variances = np.multiply(RATES["zero"], times), np.square(VOLATILITIES["implied"]) * times
    gaps = np.diff(times, prepend=0)
    rates = [
        RATES,
        {"times": times, "forward": (np.diff(integrals, prepend=0) / gaps).tolist()},
        {"times": [0, *times], "discount": [1, *np.exp(-integrals).tolist()]},
    ]
    forward = {"times": times, "forward": np.sqrt(np.diff(variances, prepend=0) / gaps).tolist()}
    sweep = {
        "model.rate": rates,
        "model.volatility": [VOLATILITIES, forward],
        "payoff.maturity": [0.1, 3],
    }
    ds = priced(CURVED, option(), {"price": 0.1}, ["rho"], sweep=sweep)
    assert (abs(ds.estimate - ds.estimate[0, 0]) < 1e-9).all()
    rate = (integrals[-1] + (integrals[-1] - integrals[-2]) / 1.1) / 3
    volatility = math.sqrt((variances[-1] + (variances[-1] - variances[-2]) / 1.1) / 3)
    assert_honest(ds.isel(rate=0, volatility=0, maturity=1), black(100, 3, volatility, rate))


@pytest.mark.parametrize("name", MODELS)
def test_each_model_takes_curves_and_cash_dividends(name):
    """With them the asset's mean is known, and without the cash a call sees only the integrals."""
    market = {"rate": RATES, "dividend": {"times": [0.5, 1], "forward": [0.04, 0]}}
    rate = 0.027 + 0.1 * (0.07 - 0.027) / 1.1
    cash = {"times": [0.3, 0.9, 1], "amounts": [2, 3, 1]}
    mean = 100 * math.exp(-0.02) - 2 * math.exp(-0.006 - 0.008) - 3 * math.exp(-0.027) - math.exp(-rate)
    assert_honest(priced(MODELS[name] | market | {"cash_dividends": cash}, formula("S"), 0.03), mean)
    if name != "local volatility":
        flat = priced(MODELS[name] | {"rate": rate, "dividend": 0.02}, option(), 0.01, seed=1)
        assert_honest(
            priced(MODELS[name] | market, option(), 0.02), flat.estimate.item(), accuracy=0.04
        )


def test_jumps_on_a_curve_of_volatilities_with_a_barrier():
    rare = {"kind": "merton", "jump_rate": 3, "jump_mean": 0, "jump_std": 1e-9}
    model = CURVED | {"cash_dividends": PAYING["cash_dividends"]}
    plain = priced(model, down_and_out(85), 0.005, method=SOBOL)
    assert_honest(priced(model | rare, down_and_out(85), 0.02), plain.estimate.item(), accuracy=0.02)


def test_several_assets_with_market_data_of_their_own():
    """Margrabe's formula, with the covariance of the two curves."""
    second = {"times": [0.5, 1], "forward": [0.1, 0.4]}
    model = CURVED | {"spot": [100, 95], "volatility": [VOLATILITIES, second], "correlation": 0.5}
    first = np.sqrt([0.09, 0.0414, 0.0414, (0.0968 - 0.05184) / 1.1])
    other, gaps = np.array([0.1, 0.1, 0.4, 0.4]), np.array([0.3, 0.2, 0.4, 0.1])
    spread = math.sqrt(gaps @ (first**2 + other**2 - first * other))
    ds = priced(model, formula("max(S1 - S2, 0)"), 0.003, method=SOBOL)
    assert_honest(ds, black(95, 1, spread, 0))
    cash = [{"times": [], "amounts": []}, {"times": [0.3], "amounts": [5]}]
    ds = priced(model | {"cash_dividends": cash}, formula("S1 - S2"), 0.003, method=SOBOL)
    assert_honest(ds, 5 + 5 * math.exp(-0.006))


def test_a_dividend_never_takes_the_spot_below_zero_and_a_barrier_sees_one_at_maturity():
    model = GBM | {"cash_dividends": {"times": [0.5], "amounts": [100]}}
    for scheme in ("auto", "milstein"):
        ds = priced(model, formula("S"), 0.01, method=SOBOL | {"scheme": scheme})
        assert_honest(ds, black(100, 0.5, 0.2, 0.05))
    assert_honest(
        priced(model, formula("S <= 0"), 0.002),
        math.exp(-0.05) * stats.norm.cdf(-0.03 * 0.5**0.5 / 0.2),
    )
    last = GBM | {"volatility": 1e-4, "cash_dividends": {"times": [1], "amounts": [20]}}
    assert priced(last, down_and_out(90) | {"strike": 50}, 0.01).estimate.item() == 0


def test_an_american_call_is_exercised_just_before_a_dividend():
    value = call_on(PAYING, between=lambda s, held: np.maximum(held, s - 100))[0]
    ds = priced(PAYING, option("american"), 0.01)
    assert value > 11.4
    assert_honest(ds, value, accuracy=0.01)


@pytest.mark.parametrize("model", [CURVED, LOCAL], ids=["curves", "local volatility"])
def test_a_bermudan_put_and_its_vega(model):
    def price(size):
        moved = model | {"volatility": shifted(model["volatility"], [*model["volatility"]][-1], size)}
        return backward(
            moved, dict.fromkeys([0.25, 0.5, 0.75, 1], lambda s, x: np.maximum(x, 100 - s))
        )[0]

    ds = priced(
        model,
        option("bermudan", option="put", exercise_dates=4),
        {"price": 0.01, "vega": 0.2},
        ["vega"],
    )
    assert_honest(ds, price(0), accuracy=0.005)
    assert_honest(ds, slope(price), "vega", 0.1)


@pytest.mark.parametrize("method", ["auto", "likelihood_ratio", "finite_difference"])
def test_a_greek_for_each_pillar(method):
    discounts = {"times": [0.6, 3], "discount": [0.99, 0.93]}
    cash = {"times": [0.5, 1.2, 1.8], "amounts": [3, 2, 1]}
    model = CURVED | {"dividend": discounts, "cash_dividends": cash}
    keys = ["rate", "volatility", "dividend", "cash_dividends"]
    greeks = {"outputs": [f"model.{key}" for key in keys], "method": method}
    ds = campaign.run(
        {"model": model, "payoff": option(maturity=1.5), "rmse": 0.1, "method": SOBOL, "greeks": greeks}
    )
    for key in keys:
        table = model[key]
        assert ds[f"{key}_time"].values.tolist() == table["times"]
        for i, (found, error) in enumerate(
            zip(*(ds[f"model.{key}_{x}"] for x in ("estimate", "rmse")), strict=True)
        ):

            def price(size, key=key, table=table, i=i):
                moved = model | {key: shifted(table, [*table][-1], size, i)}
                return call_on(moved, maturity=1.5, nodes=800, steps_a_year=50)[0]

            assert abs(found - slope(price)) < 4 * error + 0.01, (key, i)


def test_parallel_shifts_with_controls():
    asian = option("asian", maturity=1.5, average="geometric", fixings=12)
    controls = {"controls": ["asset", "european", "geometric_asian"], "antithetic": True}
    ds = priced(CURVED, asian, 0.01, ["vega", "rho", "theta"], method=controls)
    assert abs(ds.estimate.sel(output="price") - 8.24049513) < 1e-6

    def price(model, maturity=1.5):
        own = priced(model, asian | {"maturity": maturity}, 1, method={"controls": ["geometric_asian"]})
        return own.estimate.item()

    vega = slope(lambda h: price(CURVED | {"volatility": shifted(VOLATILITIES, "implied", h)}))
    assert_honest(ds, vega, "vega", 1e-3)
    assert_honest(ds, slope(lambda h: price(CURVED | {"rate": shifted(RATES, "zero", h)})), "rho", 1e-3)
    assert_honest(ds, -slope(lambda h: price(CURVED, 1.5 + h)), "theta", 1e-3)


TIMES, STRIKES = (
    [1 / 12, 2 / 12, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5],
    [60, 70, 80, 90, 95, 100, 105, 110, 120, 140],
)
QUOTED = {"kind": "local_volatility", "spot": 100, "rate": 0.02, "volatility": smile(TIMES, STRIKES)}


@pytest.mark.parametrize(
    "rows", [[0, 5], pytest.param(range(10), marks=pytest.mark.study)], ids=["2", "10"]
)
def test_quotes_are_repriced_between_10_and_90_delta(rows):
    worst = 0
    for row in rows:
        time, quotes = TIMES[row], np.array(QUOTED["volatility"]["implied"][row])
        delta = slope(lambda h, t=time, q=quotes: black(np.array(STRIKES), t, q, spot=100 + h))
        kept = np.flatnonzero(abs(delta - 0.5) <= 0.4)
        payoff = option(strike=[STRIKES[i] for i in kept], maturity=time)
        least_vega = 17.5 * time**0.5
        ds = priced(QUOTED, payoff, 1e-4 * least_vega, method=SOBOL)
        for i, price in zip(kept, ds.price_estimate.values, strict=True):
            implied = optimize.brentq(
                lambda x, k=STRIKES[i], p=price, t=time: black(k, t, x) - p, 0.01, 2
            )
            worst = max(worst, abs(implied - quotes[i]))
    print(f"the worst is {100 * worst:.3f} volatility points")
    assert worst < 0.0005 and "fitted to implied quotes" in ds.notes.item()


def test_the_greeks_of_a_quoted_option_are_those_of_its_own_quote():
    model = QUOTED | {"volatility": smile([0.5, 1, 2], [70, 85, 100, 115, 130])}
    quote = model["volatility"]["implied"][1][2]
    targets = {"delta": 0.001, "gamma": 5e-4, "vega": 0.1, "rho": 0.1}
    ds = priced(model, option(), targets, targets, method=SOBOL)
    vega = slope(lambda h: black(100, 1, quote + h))
    assert_honest(ds, slope(lambda h: black(100, 1, quote, spot=100 + h)), "delta", 1e-4)
    gamma = slope(lambda h: slope(lambda k: black(100, 1, quote, spot=100 + h + k), 0.1), 0.1)
    assert_honest(ds, gamma, "gamma", 1e-4)
    assert_honest(ds, vega, "vega", 0.02)
    assert_honest(ds, slope(lambda h: black(100, 1, quote, 0.02 + h)), "rho", 0.02)
    ds = priced(model, option(), {"model.volatility": 0.3}, ["model.volatility"], method=SOBOL)
    own = vega * (ds.volatility_time == 1) * (ds.volatility_strike == 100)
    assert (abs(ds["model.volatility_estimate"] - own) < 4 * ds["model.volatility_rmse"] + 0.1).all()


def test_quotes_are_repriced_on_curves_with_cash_dividends():
    cash = {"times": [0.3, 0.9], "amounts": [2, 3]}
    model = QUOTED | {
        "rate": RATES,
        "cash_dividends": cash,
        "volatility": smile([0.5, 0.9], [80, 100, 120]),
    }
    prepaid = 100 - 2 * math.exp(-0.006) - 3 * math.exp(-0.027)
    ds = priced(model, option(strike=[80, 100, 120], maturity=0.9), 0.003, method=SOBOL)
    expected = black(ds.strike.values, 0.9, np.array(model["volatility"]["implied"][1]), 0.03, prepaid)
    assert (abs(ds.price_estimate - expected) < 4 * ds.price_rmse + 0.002).all()


@pytest.mark.parametrize(
    ("at", "size", "words"),
    [
        ((5, 5), 0.03, r"implied\[5\]\[5\] at time 1 and strike 100 .*butterfly"),
        ((9, 9), 0.2, r"implied\[9\]\[9\] at time 5 and strike 140 prices a call above"),
        (6, -0.06, r"implied\[6\]\[\d\] at time 1.5 .*time before"),
    ],
)
def test_quotes_with_an_arbitrage_are_refused_by_cell(at, size, words):
    with pytest.raises(InputError, match=words):
        priced(
            QUOTED | {"volatility": shifted(QUOTED["volatility"], "implied", size, at)}, option(), 0.1
        )


def test_the_greeks_of_a_call_under_local_volatility():
    ds = priced(LOCAL, option(), {"delta": 0.001, "gamma": 2e-4}, ["delta", "gamma"], method=SOBOL)
    _, delta, gamma = call_on(LOCAL)
    assert_honest(ds, delta, "delta")
    assert_honest(ds, gamma, "gamma", 1e-4)


def test_the_delta_on_a_steep_surface():
    model = LOCAL | {"volatility": {"times": [1], "spots": [90, 95], "local": [[0.4, 0.15]]}}
    ds = priced(model, option(), {"delta": 0.01}, ["delta"])
    assert_honest(ds, call_on(model)[1], "delta")
    assert "difference" in ds.notes.item()


def test_quotes_of_a_pegged_currency():
    quotes = {
        "times": [1],
        "strikes": [7.7, 7.75, 7.8, 7.85, 7.9],
        "implied": [[0.012, 0.009, 0.007, 0.008, 0.01]],
    }
    ds = priced(
        QUOTED | {"spot": 7.8, "dividend": 0.02, "volatility": quotes},
        option(strike=7.8),
        3e-5,
        method=SOBOL,
    )
    assert_honest(ds, math.exp(-0.02) * black(7.8, 1, 0.007, 0, 7.8))


def test_tables_in_an_equation():
    sigma = {"x": GRID["spots"], "values": GRID["local"][0]}
    model = sde("0.02 * X", "sigma(X) * X", 100, rate=0.03, tables={"sigma": sigma})
    first_row = {"times": [1], "spots": GRID["spots"], "local": GRID["local"][:1]}
    ds = priced(
        model,
        option(),
        {"price": 0.01, "model.tables.sigma": 0.1},
        ["model.tables.sigma"],
        method=SOBOL,
    )
    assert_honest(ds, call_on(LOCAL | {"volatility": first_row})[0])
    cell = slope(lambda h: call_on(LOCAL | {"volatility": shifted(first_row, "local", h, (0, 2))})[0])
    assert abs(ds["model.tables.sigma_estimate"].sel(sigma_x=100) - cell) < 0.4

    # A spike in time that no even grid would see, and a table of two arguments.
    spike = {"x": [0.3, 0.3001, 0.3002], "values": [0, 1e4, 0]}
    plane = {"x": [0, 1, 3], "y": [-1, 1], "values": [[0, 2], [1, 5], [3, 3]]}
    model = sde("spike(t)", "0.1", 0, tables={"spike": spike, "plane": plane})
    ds = priced(
        model, formula({"mean": "X", "on": "plane(0.5, 0.5 + 0 * X)", "off": "plane(X + 9, -4)"}), 0.002
    )
    for output, value in {"mean": 1, "on": 2.75, "off": 3}.items():
        assert_honest(ds, value, output)


def test_a_short_rate_discounts_along_the_path():
    """Vasicek's bond, at the maturity and on a script's dates."""

    def bond(time, start=0.03):
        def b(t):
            return (1 - math.exp(-0.5 * t)) / 0.5

        return math.exp(
            -b(time) * start
            - integrate.quad(lambda t: 0.03 * b(t) - (0.05 * b(t)) ** 2 / 2, 0, time)[0]
        )

    model = sde("0.5 * (0.06 - X)", "0.05", 0.03, rate="X")
    ds = priced(model, formula("1", maturity=4), {"price": 2e-4}, ["delta", "rho"])
    assert_honest(ds, bond(4))
    assert_honest(ds, slope(lambda h: bond(4, 0.03 + h)), "delta", 0.003)
    assert_honest(ds, -4 * bond(4), "rho")
    coupons = {"kind": "script", "maturity": 4, "events": [{"times": 2, "script": "pay(1)"}]}
    assert_honest(priced(model, coupons, 5e-4), bond(2) + bond(4))


def test_a_short_rate_that_is_constant_serves_rebates_and_early_exercise():
    for payoff in (
        down_and_out(90) | {"rebate": 50},
        option("bermudan", option="put", exercise_dates=4),
    ):
        plain = priced(GBM, payoff, 0.02)
        ds = priced(
            sde("r * X", "0.2 * X", 100, rate="r", parameters={"r": 0.05}), payoff, 0.03, seed=1
        )
        assert_honest(ds, plain.estimate.item(), accuracy=0.08)


def test_past_fixings():
    past, coming = [90, 95, 110], [0.25, 0.5]
    ds = priced(
        GBM, option("asian", maturity=0.5, fixings=coming, past_fixings=past), 0.002, method=SOBOL
    )
    rest = priced(
        GBM, option("asian", maturity=0.5, fixings=coming, strike=102.5), 0.002, method=SOBOL, seed=1
    )
    assert_honest(ds, 0.4 * rest.estimate.item(), accuracy=0.003)
    geometric = option(
        "asian", maturity=0.5, fixings=coming, past_fixings=past, average="geometric", strike=0
    )
    mean = math.prod(past) ** 0.2 * 100**0.4 * math.exp(0.03 * 0.75 / 5 + 0.04 * 1.25 / 50 - 0.025)
    assert_honest(priced(GBM, geometric, 0.002, method=SOBOL), mean)


def test_dates_are_days_over_365():
    today = datetime.date(2026, 12, 18)
    fixings = ["2026-11-18", today + datetime.timedelta(73), "6M", np.datetime64("2027-12-18")]
    dated = {
        "today": today,
        "model": FLAT
        | {
            "rate": {"times": ["18 Dec 2026", "1W", "18.03.2027"], "zero": ["1%", "2%", "3%"]},
            "cash_dividends": {"times": ["2026-10-01", datetime.timedelta(100)], "amounts": [9, 2]},
        },
        "payoff": option("asian", maturity="Dec 18, 2027", fixings=fixings, past_fixings=[98]),
    }
    plain = {
        "model": FLAT
        | {
            "rate": {"times": [7 / 365, 90 / 365], "zero": [0.02, 0.03]},
            "cash_dividends": {"times": [100 / 365], "amounts": [2]},
        },
        "payoff": option("asian", fixings=[0.2, 182 / 365, 1], past_fixings=[98]),
    }
    assert_same_bits(campaign.run(dated | {"rmse": 0.05}), campaign.run(plain | {"rmse": 0.05}))


def test_swept_dates_are_coordinates_and_resume():
    sweep = {"today": ["2026-12-18", "2027-03-01"], "payoff.maturity": ["2027-06-18", "1Y"]}
    ds = campaign.run({"model": GBM, "payoff": option(), "rmse": 0.01, "sweep": sweep}, "store")
    assert ds.maturity.values.tolist() == sweep["payoff.maturity"]
    days = np.array([[182, 365], [109, 366]])
    np.testing.assert_allclose(ds.estimate.squeeze(), black(100, days / 365, 0.2, 0.05), atol=0.04)
    assert_same_bits(campaign.resume("store"), ds)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"payoff": option(maturity="2027-01-05")},
            "payoff.maturity is the date 2027-01-05. Add today",
        ),
        ({"today": "03/04/2027"}, "today is '03/04/2027', which is ambiguous"),
        ({"today": "2027-02-30"}, "no such day"),
        ({"today": "2027-02-01", "payoff": option(maturity="2027-01-05")}, "before today"),
        (
            {"today": "2027-02-01", "payoff": option("asian", fixings=["2027-01-05", 1])},
            "past_fixings has 0",
        ),
        ({"payoff": option("asian", past_fixings=[1])}, "needs the fixings"),
        (
            {"model": GBM | {"rate": {"times": [1, 1], "zero": [0, 0]}}},
            r"rate.times\[1\] is 1, after 1",
        ),
        ({"model": GBM | {"rate": {"times": [1], "zero": [3.5]}}}, 'write 0.035 or "3.5%"'),
        ({"model": GBM | {"rate": {"times": [46374], "zero": [0]}}}, "Write a date"),
        ({"model": GBM | {"rate": {"times": [1, 2], "zero": [0]}}}, "1 entries, for 2 times"),
        ({"model": GBM | {"rate": RATES | {"forward": [0] * 3}}}, "cannot both be given"),
        (
            {"model": GBM | {"volatility": {"times": [1, 2], "implied": [0.3, 0.2]}}},
            r"implied\[1\].*0.212",
        ),
        ({"model": LOCAL | {"volatility": VOLATILITIES | {"spots": [1, 2, 3]}}}, "volatility.implied"),
        ({"model": PAYING, "method": {"controls": ["european"]}}, "without cash dividends"),
        (
            {"model": CURVED, "payoff": option(strike=[1, 2]), "greeks": {"outputs": ["model.rate"]}},
            "ladder",
        ),
    ],
)
def test_bad_market_data_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        campaign.run({"model": GBM, "payoff": option(), "rmse": 0.1} | change)


def test_one_kernel_serves_curves_of_any_length():
    def blueprint(count):
        times = np.cumsum(1 + np.arange(count) % 3) / count
        return sampler_of(
            model=GBM | {"rate": {"times": times.tolist(), "zero": [0.01] * count}}, payoff=option()
        )._setup.paths.blueprint

    assert blueprint(3) is blueprint(3000)
