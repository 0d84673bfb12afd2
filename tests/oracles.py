"""Independent values: QuantLib's closed forms, and a few series and integrals."""

import math

import numpy as np
import QuantLib as ql
from scipy import integrate, stats

TODAY = ql.Date(1, 1, 2020)
DAYS = ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY


def _date(years):
    assert abs(years * 360 - round(years * 360)) < 1e-9
    return TODAY + round(years * 360)


def _market(model, scale):
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, scale * model.get(key, 0.0), DAYS))
        for key in ("rate", "dividend")
    )
    return ql.QuoteHandle(ql.SimpleQuote(model["spot"])), *curves


def _black_scholes(model, scale):
    spot, rate, dividend = _market(model, scale)
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), model["volatility"] * scale**0.5, DAYS)
    return ql.BlackScholesMertonProcess(
        spot, dividend, rate, ql.BlackVolTermStructureHandle(volatility)
    )


def _heston(model, scale):
    spot, rate, dividend = _market(model, scale)
    keys = ("variance", "mean_reversion", "long_variance", "vol_of_variance")
    process = ql.HestonProcess(
        rate, dividend, spot, *(scale * model[k] for k in keys), model["correlation"]
    )
    return ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 1_000_000)


def price(model, payoff):
    """Time is measured in maturities, so that any maturity is a whole number of days."""
    scale, exercise, kind = payoff["maturity"], ql.EuropeanExercise(_date(1)), payoff["kind"]
    side = ql.Option.Call if payoff["option"] == "call" else ql.Option.Put
    if model["kind"] in MIXTURES:
        return MIXTURES[model["kind"]](model, payoff)
    plain = ql.PlainVanillaPayoff(side, payoff.get("strike", 1))
    if model["kind"] == "heston":
        if kind == "digital":
            up, down = (
                price(model, payoff | {"kind": "european", "strike": payoff["strike"] + d})
                for d in (0.01, -0.01)
            )
            return abs(up - down) / 0.02 * payoff.get("cash", 1)
        assert kind == "european"
        return _value(ql.VanillaOption(plain, exercise), _heston(model, scale))
    if isinstance(model["spot"], list):
        assets = [
            _black_scholes({k: v[i] if isinstance(v, list) else v for k, v in model.items()}, scale)
            for i in (0, 1)
        ]
        on = {"max": ql.MaxBasketPayoff, "min": ql.MinBasketPayoff}[payoff["on"]](plain)
        return _value(ql.BasketOption(on, exercise), ql.StulzEngine(*assets, model["correlation"]))
    process = _black_scholes(model, scale)
    if kind in ("european", "digital"):
        pays = (
            plain
            if kind == "european"
            else ql.CashOrNothingPayoff(side, payoff["strike"], payoff.get("cash", 1))
        )
        return _value(ql.VanillaOption(pays, exercise), ql.AnalyticEuropeanEngine(process))
    if kind == "barrier":
        style = getattr(ql.Barrier, payoff["direction"].title() + payoff["knock"].title())
        contract = ql.BarrierOption(style, payoff["barrier"], payoff.get("rebate", 0), plain, exercise)
        return _value(contract, ql.AnalyticBarrierEngine(process))
    if kind == "lookback":
        seen = payoff.get("extreme", model["spot"])
        if "strike" in payoff:
            contract = ql.ContinuousFixedLookbackOption(seen, plain, exercise)
            return _value(contract, ql.AnalyticContinuousFixedLookbackEngine(process))
        contract = ql.ContinuousFloatingLookbackOption(seen, ql.FloatingTypePayoff(side), exercise)
        return _value(contract, ql.AnalyticContinuousFloatingLookbackEngine(process))
    assert kind == "asian" and payoff["average"] == "geometric"
    if (fixings := payoff.get("fixings")) is None:
        contract = ql.ContinuousAveragingAsianOption(ql.Average.Geometric, plain, exercise)
        return _value(contract, ql.AnalyticContinuousGeometricAveragePriceAsianEngine(process))
    shares = (
        np.arange(1, fixings + 1) / fixings if isinstance(fixings, int) else np.divide(fixings, scale)
    )
    contract = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric, 1.0, 0, list(map(_date, shares)), plain, exercise
    )
    return _value(contract, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(process))


def _value(contract, engine):
    contract.setPricingEngine(engine)
    return contract.NPV()


def _lognormal(model, payoff, log_mean, variance):
    """The payoff where log(S_T / S_0) is normal."""
    maturity = payoff["maturity"]
    growth = (log_mean + variance / 2) / maturity
    same = {
        "kind": "gbm",
        "dividend": model["rate"] - growth,
        "volatility": math.sqrt(variance / maturity),
    }
    return price(model | same, payoff)


def _merton(model, payoff):
    """Merton's (1976) series."""
    t, mean, std = payoff["maturity"], model["jump_mean"], model["jump_std"]
    drift = model["rate"] - model.get("dividend", 0) - model["volatility"] ** 2 / 2
    drift -= model["jump_rate"] * math.expm1(mean + std**2 / 2)
    return sum(
        stats.poisson.pmf(n, model["jump_rate"] * t)
        * _lognormal(model, payoff, drift * t + n * mean, model["volatility"] ** 2 * t + n * std**2)
        for n in range(50)
    )


def _variance_gamma(model, payoff):
    t, nu, theta, sigma = payoff["maturity"], model["variance_rate"], model["skew"], model["volatility"]
    drift = model["rate"] - model.get("dividend", 0) + math.log(1 - theta * nu - sigma**2 * nu / 2) / nu

    def given(u):
        clock = stats.gamma.ppf(u, t / nu, scale=nu)
        return _lognormal(model, payoff, drift * t + theta * clock, sigma**2 * clock + 1e-16)

    return integrate.quad(given, 0, 1, epsabs=1e-7, limit=200)[0]


MIXTURES = {"merton": _merton, "variance_gamma": _variance_gamma}
KEYS = {
    "delta": "model.spot",
    "gamma": "model.spot",
    "vega": "model.volatility",
    "rho": "model.rate",
    "theta": "payoff.maturity",
}


def greek(name, model, payoff):
    table, key = KEYS.get(name, name).split(".")
    tables = {"model": model, "payoff": payoff}
    x = tables[table][key]
    h = 1e-3 * abs(x)
    down, here, up = (price(**tables | {table: tables[table] | {key: x + d}}) for d in (-h, 0, h))
    if name == "gamma":
        return (up - 2 * here + down) / h**2
    return (up - down) / (2 * h) * (-1 if name == "theta" else 1)
