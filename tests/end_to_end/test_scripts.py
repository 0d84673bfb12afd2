"""Scripted contracts and their Greeks, against finite differences, quadrature and closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

import campaign
from campaign.errors import InputError
from tests.market_oracles import (
    AUTOCALL,
    FLAT,
    GRID,
    LOCAL,
    RATES,
    VOLATILITIES,
    autocall_events,
    backward,
    shifted,
    slope,
)
from tests.support import (
    GBM,
    HESTON,
    ROOT,
    assert_honest,
    assert_same_bits,
    formula,
    option,
    priced,
    sampler_of,
    sde,
)
from workers.finance.paths import Variant

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::campaign.CampaignWarning"),
]

MERTON = GBM | {"kind": "merton", "jump_rate": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
CURVED = FLAT | {"rate": RATES, "volatility": VOLATILITIES}
PAYING = FLAT | {"cash_dividends": {"times": [0.5, 1, 2.5], "amounts": [2, 2, 3]}}


def script(maturity, *events, **keys):
    tables = [{"times": times, "script": text} for times, text in events]
    return {"kind": "script", "maturity": maturity, "events": tables, **keys}


def assert_no_bump(ds):
    assert "difference" not in ds.notes.item()


def test_an_autocallable_has_the_price_and_delta_of_quadrature():
    ds = priced(FLAT, AUTOCALL, {"price": 2e-4, "delta": 1e-5}, ["delta"])
    assert_honest(ds, 0.958314161)
    assert_honest(ds, 0.00399634193, "delta")
    assert_no_bump(ds)


def test_a_cliquet_has_the_price_of_a_convolution():
    text = "total = total + min(max(S / last - 1, 0), 0.08)\nlast = S"
    payoff = script(5, (5, text), ([5], "pay(max(total, 0.16))"), state={"last": 100, "total": 0})
    assert_honest(priced(GBM | {"rate": 0.03}, payoff, 5e-5), 0.174061961, accuracy=1e-6)


def test_a_variance_swap_with_jumps_has_its_exact_mean():
    text = "total += log(S / last)**2\nlast = S"
    payoff = script(1, (252, text), ([1], "pay(total)"), state={"last": 100, "total": 0})
    assert_honest(priced(MERTON | {"rate": 0.04}, payoff, 2e-4), 0.0540449981)


TARN = script(
    "600D",
    (
        20,
        "gain = max(S - 1, 0)\nif sum + gain >= 0.3:\n    pay(LAST)\n    stop()\n"
        "pay(gain)\nsum += gain",
    ),
    state={"sum": 0},
)
FX = {"kind": "gbm", "spot": 1.05, "rate": 0, "volatility": 0.2}


def tarn(last):
    (event,) = TARN["events"]
    return TARN | {"events": [event | {"script": event["script"].replace("LAST", last)}]}


@pytest.mark.parametrize(("last", "value"), [("0", 0.1955), ("0.3 - sum", 0.2445), ("gain", 0.2977)])
def test_a_target_redemption_note(last, value):
    assert_honest(priced(FX, tarn(last), 2e-4), value, accuracy=4e-4)


def test_greeks_where_a_condition_reads_what_was_remembered():
    """The other values are differences of prices, on four million NumPy paths."""
    z = np.random.default_rng(1).standard_normal((20, 4_000_000), np.float32).cumsum(axis=0)
    times = np.arange(1, 21, dtype=np.float32)[:, None] * 30 / 365

    def paid(spot, sigma):
        gains = np.maximum(spot * np.exp(sigma * (30 / 365) ** 0.5 * z - sigma**2 / 2 * times) - 1, 0)
        return (gains * (gains.cumsum(axis=0) < 0.3)).sum(axis=0, dtype=float)

    ds = priced(FX, tarn("0"), {"delta": 0.002, "vega": 0.004}, ["delta", "vega"])
    assert_no_bump(ds)
    for name, bump in {"delta": (0.005, 0), "vega": (0, 0.005)}.items():
        samples = (paid(1.05 + bump[0], 0.2 + bump[1]) - paid(1.05 - bump[0], 0.2 - bump[1])) / 0.01
        assert_honest(ds, samples.mean(), name, 4 * samples.std() / 2000)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (FLAT, {}),
        (FLAT, {"scheme": "euler"}),
        (FLAT, {"scheme": "milstein", "refinement": 4}),
        (FLAT, {"antithetic": True, "controls": ["asset"]}),
        (FLAT, {"importance_shift": -0.2}),
        (CURVED, {"points": "sobol"}),
        (PAYING, {}),
        (LOCAL, {}),
        (LOCAL | {"rate": RATES, "cash_dividends": PAYING["cash_dividends"]}, {"points": "sobol"}),
    ],
)
def test_first_derivatives_of_an_autocallable_need_no_bump(model, method):
    def price(key, size):
        own = model[key]
        moved = shifted(own, [*own][-1], size) if isinstance(own, dict) else own + size
        return backward(model | {key: moved}, autocall_events())[0]

    targets = {"price": 4e-4, "delta": 2e-5, "vega": 0.004, "rho": 0.005}
    ds = priced(
        model, AUTOCALL, targets, ["delta", "vega", "rho", "payoff.parameters.coupon"], method=method
    )
    assert_no_bump(ds)
    value, delta, _ = backward(model, autocall_events())
    assert_honest(ds, value, accuracy=1e-5)
    assert_honest(ds, delta, "delta", 1e-6)
    assert_honest(ds, slope(lambda size: price("volatility", size)), "vega", 1e-4)
    assert_honest(ds, slope(lambda size: price("rate", size)), "rho", 1e-4)
    coupon = slope(lambda size: backward(model, autocall_events(0.08 + size))[0])
    assert_honest(ds, coupon, "payoff.parameters.coupon", 1e-4)


@pytest.mark.parametrize("model", [FLAT, LOCAL])
def test_gamma_theta_and_the_level_of_a_condition(model):
    targets = {"gamma": 3e-6, "payoff.parameters.trigger": 5e-5}
    ds = priced(model, AUTOCALL, targets, targets)
    assert_honest(ds, backward(model, autocall_events())[2], "gamma", 1e-6)
    level = slope(lambda size: backward(model, autocall_events(level=100 + size))[0], 0.5)
    assert_honest(ds, level, "payoff.parameters.trigger", 1e-6)


def test_theta_stretches_counted_dates():
    def price(maturity):
        times = maturity * np.array([0.5, 1])
        chances = stats.norm.cdf(0.03 * times / (0.2 * np.sqrt(times)))
        return float(np.exp(-0.05 * times) @ chances)

    ds = priced(GBM, script(1, (2, "pay(S > 100)")), {"theta": 0.001}, ["theta"])
    assert_honest(ds, -slope(lambda size: price(1 + size)), "theta")
    assert_no_bump(ds)


@pytest.mark.parametrize(
    "test", ["(S - 100)**2 < 100", "cos((S - 100) / 400) > cos(0.025)", "abs(S - 100) < 10"]
)
def test_a_condition_whose_slope_is_zero_at_the_spot(test):
    def price(spot=100, sigma=0.2):
        times = np.array([[0.5], [1]])
        d = (np.log(spot / np.array([90, 110])) + (0.05 - sigma**2 / 2) * times) / (sigma * times**0.5)
        return (np.exp(-0.05 * times) * stats.norm.cdf(d) * [1, -1]).sum()

    ds = priced(GBM, script(1, (2, f"pay({test})")), {"delta": 1e-4, "vega": 0.02}, ["delta", "vega"])
    assert_honest(ds, slope(lambda h: price(spot=100 + h)), "delta")
    assert_honest(ds, slope(lambda h: price(sigma=0.2 + h)), "vega")


@pytest.mark.parametrize(
    ("maturity", "count", "since", "paid"),
    [(1.2, 12, 0.9, 4), (0.7, 7, 0.4, 4), ("600D", 20, "90D", 18), (1, 3, 1 / 3, 3)],
)
def test_counted_dates_meet_the_times_that_are_written(maturity, count, since, paid):
    payoff = script(maturity, (count, "pay(t >= since)"), parameters={"since": since})
    assert priced(GBM | {"rate": 0}, payoff, 0.1).estimate.item() == paid


def test_a_vega_for_each_cell_of_a_surface_from_one_sweep():
    ds = priced(LOCAL, AUTOCALL, {"model.volatility": 0.002}, ["model.volatility", "vega"])
    assert_no_bump(ds)
    found, errors = ds["model.volatility_estimate"], ds["model.volatility_rmse"]
    assert found.dims == ("volatility_time", "volatility_spot")
    assert abs(found.sum() - ds.estimate.sel(output="vega")) < 1e-10
    for at in np.ndindex(3, 5):

        def price(size, at=at):
            model = LOCAL | {"volatility": shifted(GRID, "local", size, at)}
            return backward(model, autocall_events(), nodes=600, steps_a_year=60)[0]

        assert abs(found[at] - slope(price)) < 4 * errors[at] + 2e-4, at


def test_daily_knock_in_with_a_memory():
    """The oracle has a column for not yet knocked in, and one for knocked in."""
    payoff = script(
        1,
        (100, "if S < 80: hit = True"),
        ([0.5], "if S > 105:\n    pay(1.05)\n    stop()"),
        ([1], "pay(min(S / 100, 1) if hit else 1.1)"),
        state={"hit": 0},
    )

    def event(i):
        def before(s, later):
            later = np.hstack([0 * s + 1.1, np.minimum(s / 100, 1)]) if i == 100 else later
            later = np.where(s > 105, 1.05, later) if i == 50 else later
            return np.where(s < 80, later[:, 1:], later)

        return before

    events = {i / 100: event(i) for i in range(1, 101)}
    ds = priced(FLAT, payoff, {"delta": 4e-5, "vega": 0.005}, ["delta", "vega"])
    assert_no_bump(ds)
    assert_honest(ds, backward(FLAT, events)[1], "delta", 1e-6)
    vega = slope(lambda size: backward(FLAT | {"volatility": 0.25 + size}, events, nodes=800)[0])
    assert_honest(ds, vega, "vega", 1e-3)


def test_the_deltas_of_a_worst_of_digital():
    def price(spots, correlation=0.6):
        sigma = np.array([0.2, 0.3])
        d = (np.log(np.array(spots) / 95) + 0.05 - sigma**2 / 2) / sigma
        law = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]], abseps=1e-10)
        return math.exp(-0.05) * law.cdf(d)

    model = GBM | {"spot": [100, 110], "volatility": [0.2, 0.3], "correlation": 0.6}
    payoff = script(1, ([1], "if min(S1, S2) > 95: pay(1)"))
    for method in ({}, {"scheme": "milstein"}):
        ds = priced(model, payoff, {"delta[0]": 4e-5}, ["delta", "model.correlation"], method=method)
        assert_no_bump(ds)
        assert_honest(ds, slope(lambda h: price([100 + h, 110]), 0.1), "delta[0]")
        assert_honest(ds, slope(lambda h: price([100, 110 + h]), 0.1), "delta[1]")
        assert_honest(ds, slope(lambda h: price([100, 110], 0.6 + h), 0.01), "model.correlation")


VARIANCE_GAMMA = GBM | {"kind": "variance_gamma", "variance_rate": 0.2, "skew": -0.14}
REVERTING = sde("2 * (100 - S)", "0.2 * S", 100) | {
    "initial": {"S": 100},
    "drift": {"S": "0.5 * (100 - S)"},
    "diffusion": {"S": "2 * sqrt(S)"},
}


@pytest.mark.parametrize(
    "model", [HESTON, HESTON | {"vol_of_variance": 0.9}, MERTON, VARIANCE_GAMMA, REVERTING]
)
def test_on_any_model_two_digitals_are_their_sum(model):
    targets = {"price": 0.001, "delta": 2e-4}
    ds = priced(model, script(1, (2, "pay(S > 100)")), targets, ["delta"])
    parts = priced(
        model, option("digital"), targets, ["delta"], seed=1, sweep={"payoff.maturity": [0.5, 1]}
    )
    for output in targets:
        own = parts.sel(output=output)
        assert_honest(ds, own.estimate.sum().item(), output, 4 * own.rmse.sum().item())


def test_a_continuous_barrier_in_a_payment_is_a_chance():
    payoff = script(1, ([1], "if minimum(S) > 85: pay(max(S - 100, 0))"))
    ds = priced(GBM, payoff, {"price": 0.02, "delta": 0.002}, ["delta"])
    assert_no_bump(ds)
    barrier = option("barrier", barrier=85, direction="down", knock="out")
    built_in = priced(GBM, barrier, {"price": 0.005, "delta": 5e-4}, ["delta"], seed=1)
    for output in ("price", "delta"):
        own = built_in.sel(output=output)
        assert_honest(ds, own.estimate.item(), output, 4 * own.rmse.item())
    remembered = script(
        1, (4, "hit = minimum(S) <= 85"), ([1], "if not hit: pay(max(S - 100, 0))"), state={"hit": 0}
    )
    again = priced(GBM, remembered, {"price": 0.02, "delta": 0.005}, ["delta"])
    assert_honest(again, built_in.estimate[0].item(), accuracy=0.02)
    assert_honest(again, built_in.estimate[1].item(), "delta", 0.002)
    assert "central difference" in again.notes.item()


def test_running_values_are_those_so_far():
    payoff = script(
        2, ([1], 'pay(average(S), "mean")\npay(integral(S), "area")\npay(maximum(S), "top")')
    )
    ds = priced(GBM, payoff, 0.03)
    mean = 100 * (1 - math.exp(-0.05)) / 0.05
    assert ds.output.values.tolist() == ["mean", "area", "top"]
    assert_honest(ds, mean, "mean")
    assert_honest(ds, mean, "area")
    top = priced(GBM, formula("maximum(S)"), 0.02, seed=1)
    assert_honest(ds, top.estimate.item(), "top", 0.08)


def test_jumps_with_a_running_value_keep_their_dates():
    payoff = script(1, ([0.25, 0.6], "pay(S + 0 * minimum(S) + t)"), ([1], 'pay(minimum(S), "low")'))
    exact = 200 + sum(t * math.exp(-0.05 * t) for t in (0.25, 0.6))
    assert_honest(priced(MERTON, payoff, 0.05), exact)


def test_ladders_and_statistics():
    levels = [90, 100, 110]
    payoff = AUTOCALL | {"parameters": {"coupon": 0.08, "trigger": levels}}
    ds = priced(FLAT, payoff, {"price": 5e-4, "delta": 4e-5}, ["delta"], method={"points": "sobol"})
    values = np.array([backward(FLAT, autocall_events(level=level))[:2] for level in levels])
    assert (abs(ds.price_estimate - values[:, 0]) < 4 * ds.price_rmse + 1e-5).all()
    assert (abs(ds.delta_estimate - values[:, 1]) < 4 * ds.delta_rmse + 1e-6).all()

    life = script(3, (3, 'pay(exp(0.03 * t), "years")\nif S >= 100: stop()'))
    ds = priced(FLAT, life, 0.002, ["delta"], statistics={"early": "probability(years < 1.5)"})
    assert_honest(ds, stats.norm.cdf((0.02 - 0.25**2 / 2) / 0.25), "early")


def test_an_event_today_sees_the_spot_itself():
    for spot in (100, 110, 37.3):
        payoff = script(
            1, ([0], f"first = S\npay(S == {spot})"), ([1], "pay(0 * first)"), state={"first": 0}
        )
        assert priced(GBM | {"spot": spot}, payoff, 0.01).estimate.item() == 1


def test_the_same_bits_on_any_workers_and_after_a_resume():
    tables = {"model": LOCAL, "payoff": AUTOCALL, "greeks": {"outputs": ["delta", "model.volatility"]}}
    alone = campaign.run(tables | {"rmse": {"price": 0.001}}, workers=1)
    assert_same_bits(campaign.run(tables | {"rmse": {"price": 0.001}}, "store", workers=3), alone)
    assert_same_bits(campaign.resume("store"), alone)


def test_a_kernel_does_not_grow_with_its_dates():
    def program(times):
        payoff = script(3, (times, "if S > 120:\n    pay(t)\n    stop()"))
        return sampler_of(model=LOCAL, payoff=payoff)._setup.paths.blueprint.built(Variant(), True)[0]

    assert program(3) is program(1000) is program(np.linspace(0.01, 3, 1000).tolist())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = 1\npay(x + Sx)", "script, line 2, column 9 .*Sx is not a known name"),
        ("    if S > 1:\n        x = 1\n    pay(x)", "line 3, column 9 .*may have no value"),
        ("if S > 1\n    pay(1)", "line 1, column 9.*expected ':'"),
        ("S = 3", "line 1, column 1 .*S cannot be changed"),
        ("stop()\npay(1)", "line 2, column 1 .*follows stop"),
        ("for i in S: pay(1)", "line 1, column 1 .*not allowed"),
        ("max(S - 100, 0)", "not used"),
        ("x = pay(1)", "column 5 .*no value"),
        ("pay(1, price)", "write pay"),
        ("pay(1, 'a/b')", "name an output"),
        ("pay(maximum(S / last))", "column 5 .*cannot watch payoff.state"),
        ("pay(__import__('os'))", "not a known function"),
        ("x = 1", "never pay"),
        ("# nothing", "empty"),
    ],
)
def test_a_bad_script_is_refused_with_its_place(text, words):
    with pytest.raises(InputError, match=words):
        priced(GBM, script(1, (2, text), state={"last": 1}), 0.1)


def test_the_examples():
    assert (
        abs(campaign.run(ROOT / "examples/cliquet.toml").price_estimate.sel(cap=0.08) - 0.174062) < 8e-5
    )
    assert_honest(campaign.run(ROOT / "examples/target_redemption.toml"), 0.2445, accuracy=4e-4)
    ds = campaign.run(ROOT / "examples/autocallable.toml")
    assert ds.status == "converged" and 80 < ds.estimate.sel(output="price") < 100
    for i in range(2):  # the holder has sold volatility
        assert ds[f"model.volatility[{i}]_estimate"].sum() < -10


@pytest.mark.study
@pytest.mark.parametrize("model", [FLAT, LOCAL], ids=["gbm", "local volatility"])
@pytest.mark.parametrize(("output", "target"), [("price", 0.001), ("delta", 5e-5)])
def test_the_error_bar_of_an_autocallable_over_400_seeds(model, output, target):
    greeks = ["delta"] if output == "delta" else ()
    ds = priced(model, AUTOCALL, {output: target}, greeks, sweep={"seed": range(400)})
    errors = (ds.estimate.sel(output=output) - backward(model, autocall_events())[len(greeks)]) / target
    print(
        f"{output}: error {math.sqrt((errors**2).mean()):.2f} of the target, mean {errors.mean():.2f}"
    )
    assert (ds.status == "converged").all() and math.sqrt((errors**2).mean()) <= 1.1
