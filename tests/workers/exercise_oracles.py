"""Prices with early exercise from QuantLib's finite differences, and from a tree for two assets."""

import numpy as np
import QuantLib as ql

TODAY, DAYS = ql.Date(1, 1, 2020), ql.Actual360()


def _date(years):
    assert abs(360 * years - round(360 * years)) < 1e-9
    return TODAY + round(360 * years)


def _curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def finite_differences(model, payoff, points=600):
    """The option with its engine set, for one asset under gbm or heston. Times are whole 360ths."""
    ql.Settings.instance().evaluationDate = TODAY
    maturity, dates = payoff["maturity"], payoff.get("exercise_dates")
    if isinstance(dates, int):
        dates = [maturity * (i + 1) / dates for i in range(dates)]
    exercise = (
        ql.BermudanExercise([_date(t) for t in sorted({*dates, maturity})])
        if dates
        else ql.AmericanExercise(TODAY, _date(maturity))
    )
    side = ql.Option.Call if payoff["option"] == "call" else ql.Option.Put
    contract = ql.VanillaOption(ql.PlainVanillaPayoff(side, payoff["strike"]), exercise)
    spot = ql.QuoteHandle(ql.SimpleQuote(model["spot"]))
    rate, dividend = _curve(model["rate"]), _curve(model.get("dividend", 0))
    if model["kind"] == "gbm":
        flat = ql.BlackConstantVol(TODAY, ql.NullCalendar(), model["volatility"], DAYS)
        process = ql.BlackScholesMertonProcess(
            spot, dividend, rate, ql.BlackVolTermStructureHandle(flat)
        )
        contract.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 4 * points, points))
    else:
        keys = ("variance", "mean_reversion", "long_variance", "vol_of_variance", "correlation")
        heston = ql.HestonModel(ql.HestonProcess(rate, dividend, spot, *(model[key] for key in keys)))
        contract.setPricingEngine(
            ql.FdHestonVanillaEngine(heston, points // 2, points // 3, points // 8)
        )
    return contract


def two_asset_tree(model, payoff, steps=300):
    """Two independent binomial walks, mixed by the correlation's root. Dates must fall on steps."""
    h, rho = payoff["maturity"] / steps, model["correlation"]
    spot, volatility, dividend = (
        np.array(model[key])[:, None, None] for key in ("spot", "volatility", "dividend")
    )
    every = steps // payoff.get("exercise_dates", steps)

    def intrinsic(n):
        a, b = np.meshgrid(*[(2 * np.arange(n + 1) - n) * h**0.5] * 2, indexing="ij")
        w = np.array([a, rho * a + (1 - rho**2) ** 0.5 * b])
        s = spot * np.exp((model["rate"] - dividend - volatility**2 / 2) * n * h + volatility * w)
        on = (
            np.tensordot(payoff["weights"], s, 1)
            if payoff["on"] == "basket"
            else getattr(s, payoff["on"])(0)
        )
        return np.maximum((on - payoff["strike"]) * (1 if payoff["option"] == "call" else -1), 0)

    value = intrinsic(steps)
    for n in reversed(range(steps)):
        value = (
            np.exp(-model["rate"] * h)
            * (value[1:, 1:] + value[1:, :-1] + value[:-1, 1:] + value[:-1, :-1])
            / 4
        )
        if n % every == 0 and (n or payoff["kind"] == "american"):
            value = np.maximum(value, intrinsic(n))
    return value[0, 0]


def convolution(model, payoff, points=2**14):
    """A Bermudan put under merton or variance_gamma, stepping back by its characteristic function."""
    x = (np.arange(points) - points // 2) * (16 / points)
    variance = model["volatility"] ** 2

    def exponent(u):
        if model["kind"] == "merton":
            jump = np.exp(1j * u * model["jump_mean"] - (u * model["jump_std"]) ** 2 / 2)
            return -variance * u * u / 2 + model["jump_rate"] * (jump - 1)
        nu = model["variance_rate"]
        return -np.log(1 - 1j * u * model["skew"] * nu + variance * nu * u * u / 2) / nu

    u, rate = 2 * np.pi * np.fft.fftfreq(points, x[1] - x[0]), model["rate"]
    h = payoff["maturity"] / payoff["exercise_dates"]
    step = np.exp(h * (exponent(u) + 1j * u * (rate - exponent(-1j)) - rate))
    value = intrinsic = np.maximum(payoff["strike"] - model["spot"] * np.exp(x), 0)
    for _ in range(payoff["exercise_dates"]):
        held = np.fft.ifft(np.fft.fft(value) * step).real
        value = np.maximum(held, intrinsic)
    return held[points // 2]
