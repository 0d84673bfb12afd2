"""Drawn trades on dated curves, cash dividends and surfaces, against QuantLib's own engines."""

import datetime
import math

import numpy as np
import pytest
import QuantLib as ql

import campaign
from tests.support import assert_honest

pytestmark = pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")

TODAY = datetime.date(2026, 12, 18)
START, COUNT = ql.Date(18, 12, 2026), ql.Actual365Fixed()


@pytest.fixture(autouse=True)
def quantlibs_today():
    """The date is global, and other oracles have their own."""
    settings = ql.Settings.instance()
    before, settings.evaluationDate = settings.evaluationDate, START
    yield
    settings.evaluationDate = before


def dated(days):
    return [TODAY + datetime.timedelta(int(day)) for day in days]


def on(days):
    return [START + int(day) for day in days]


class Drawn:
    """A market and the terms of an option, for both libraries."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.spot, self.days = float(rng.choice([1.3, 45, 100, 4200])), int(rng.integers(30, 1100))
        self.strike = self.spot * rng.uniform(0.85, 1.15)
        is_call = rng.random() < 0.5
        self.terms = {
            "option": "call" if is_call else "put",
            "strike": self.strike,
            "maturity": dated([self.days])[0],
        }
        self.side = ql.Option.Call if is_call else ql.Option.Put
        self.payoff = ql.PlainVanillaPayoff(self.side, self.strike)
        self.exercise = ql.EuropeanExercise(START + self.days)
        (rate, self.rates), (dividend, self.yields) = self._curve(-0.01, 0.08), self._curve(0, 0.04)
        days = self._days(5, 1500)
        variances = np.cumsum(rng.uniform(0.1, 0.45, len(days)) ** 2 * np.diff(days, prepend=0))
        implied = np.sqrt(variances / days).tolist()
        self.volatilities = ql.BlackVarianceCurve(START, on(days), implied, COUNT)
        self.model = {"kind": "gbm", "spot": self.spot, "rate": rate, "dividend": dividend}
        self.model["volatility"] = {"times": dated(days), "implied": implied}

    def _days(self, most, last):
        return np.unique([*self.rng.integers(1, last, self.rng.integers(1, most)), last])

    def _curve(self, low, high):
        days = self._days(8, 1500)
        forwards = self.rng.uniform(low, high, len(days))
        integrals = np.cumsum(forwards * np.diff(days, prepend=0)) / 365
        forms = {"forward": forwards, "zero": integrals * 365 / days, "discount": np.exp(-integrals)}
        form = str(self.rng.choice([*forms]))
        curve = ql.DiscountCurve([START, *on(days)], [1, *forms["discount"]], COUNT)
        return {"times": dated(days), form: forms[form]}, ql.YieldTermStructureHandle(curve)

    @property
    def market(self):
        return ql.QuoteHandle(ql.SimpleQuote(self.spot)), self.yields, self.rates

    def process(self, *local):
        volatilities = ql.BlackVolTermStructureHandle(self.volatilities)
        return ql.GeneralizedBlackScholesProcess(*self.market, volatilities, *local)

    def cash_dividends(self):
        days = self._days(4, self.days - 5)
        amounts = (self.spot * self.rng.uniform(0.002, 0.03, len(days))).tolist()
        self.model["cash_dividends"] = {"times": dated(days), "amounts": amounts}
        return ql.DividendVector(on(days), amounts)

    def flat_volatility(self):
        self.model["volatility"] = sigma = self.rng.uniform(0.12, 0.4)
        self.volatilities = ql.BlackConstantVol(START, ql.NullCalendar(), sigma, COUNT)

    def grid(self):
        """Steps that fall on whole days, and points in space."""
        return self.days * math.ceil(1000 / self.days), 1200, 4


def value(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument.NPV()


def european(d):
    return {"kind": "european"}, value(
        ql.VanillaOption(d.payoff, d.exercise), ql.AnalyticEuropeanEngine(d.process())
    )


def digital(d):
    option = ql.VanillaOption(ql.CashOrNothingPayoff(d.side, d.strike, d.spot / 5), d.exercise)
    return {"kind": "digital", "cash": d.spot / 5}, value(
        option, ql.AnalyticEuropeanEngine(d.process())
    )


def with_dividends(d):
    engine = ql.FdBlackScholesVanillaEngine(d.process(), d.cash_dividends(), *d.grid())
    return {"kind": "european"}, value(ql.VanillaOption(d.payoff, d.exercise), engine)


def barrier(d):
    is_up = d.rng.random() < 0.5
    level = d.spot * (d.rng.uniform(1.2, 1.5) if is_up else d.rng.uniform(0.65, 0.83))
    option = ql.BarrierOption(
        ql.Barrier.UpOut if is_up else ql.Barrier.DownOut, level, 0, d.payoff, d.exercise
    )
    terms = {
        "kind": "barrier",
        "barrier": level,
        "direction": "up" if is_up else "down",
        "knock": "out",
    }
    return terms, value(option, ql.FdBlackScholesBarrierEngine(d.process(), *d.grid()))


def bermudan(d):
    days = d._days(6, d.days)
    option = ql.VanillaOption(d.payoff, ql.BermudanExercise(on(days)))
    engine = ql.FdBlackScholesVanillaEngine(d.process(), *d.grid())
    return {"kind": "bermudan", "exercise_dates": dated(days)}, value(option, engine)


def american(d):
    d.flat_volatility()
    option = ql.VanillaOption(d.payoff, ql.AmericanExercise(START, START + d.days))
    engine = ql.FdBlackScholesVanillaEngine(d.process(), d.cash_dividends(), *d.grid())
    return {"kind": "american"}, value(option, engine)


def seasoned_asian(d):
    """QuantLib's formula takes flat curves."""
    d.flat_volatility()
    d.model |= {"rate": 0.04, "dividend": 0.01}
    d.rates, d.yields = (
        ql.YieldTermStructureHandle(ql.FlatForward(START, x, COUNT)) for x in (0.04, 0.01)
    )
    days, past = d._days(12, d.days), (d.spot * d.rng.uniform(0.9, 1.1, 3)).tolist()
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric, math.prod(past), 3, on(days), d.payoff, d.exercise
    )
    terms = {
        "kind": "asian",
        "average": "geometric",
        "fixings": dated([-60, -30, -1, *days]),
        "past_fixings": past,
    }
    return terms, value(option, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(d.process()))


def forward_start(d):
    d.flat_volatility()
    reset, share = int(d.rng.integers(5, d.days - 5)), d.strike / d.spot
    option = ql.ForwardVanillaOption(share, START + reset, d.payoff, d.exercise)
    sign = 1 if d.side == ql.Option.Call else -1
    events = [
        {"times": dated([reset]), "script": f"strike = {share} * S"},
        {"times": dated([d.days]), "script": f"pay(max({sign} * (S - strike), 0))"},
    ]
    d.terms = {"maturity": d.terms["maturity"]}
    engine = ql.ForwardEuropeanEngine(d.process())
    return {"kind": "script", "state": {"strike": 0}, "events": events}, value(option, engine)


def heston(d):
    keys = ("variance", "mean_reversion", "long_variance", "vol_of_variance", "correlation")
    numbers = d.rng.uniform([0.02, 0.5, 0.02, 0.2, -0.8], [0.09, 3, 0.09, 0.7, 0]).tolist()
    del d.model["volatility"]
    d.model |= {"kind": "heston", **dict(zip(keys, numbers, strict=True))}
    model = ql.HestonModel(ql.HestonProcess(*d.market[::-1], *numbers))
    return {"kind": "european"}, value(
        ql.VanillaOption(d.payoff, d.exercise), ql.AnalyticHestonEngine(model)
    )


def local_volatility(d):
    """QuantLib's rows are linear in time, so each of ours is given at both its ends."""
    days, spots = d._days(4, 1500), d.spot * np.sort(d.rng.uniform(0.5, 1.6, 5))
    local = 0.22 * (spots / d.spot) ** d.rng.uniform(-1, 0.2, (len(days), 1)) + d.rng.uniform(
        0, 0.03, (len(days), 5)
    )
    times = np.stack([np.append(0, days[:-1]) + 1e-3, days], axis=1).ravel() / 365
    matrix = ql.Matrix(np.repeat(local, 2, axis=0).T.tolist())
    surface = ql.FixedLocalVolSurface(START, times.tolist(), spots.tolist(), matrix, COUNT)
    surface.enableExtrapolation()
    d.model |= {
        "kind": "local_volatility",
        "volatility": {"times": dated(days), "spots": spots, "local": local},
    }
    d.volatilities = ql.BlackConstantVol(START, ql.NullCalendar(), 0.4, COUNT)  # which sizes its grid
    process = d.process(ql.LocalVolTermStructureHandle(surface))
    engine = ql.FdBlackScholesVanillaEngine(process, *d.grid(), ql.FdmSchemeDesc.Douglas(), True)
    return {"kind": "european"}, value(ql.VanillaOption(d.payoff, d.exercise), engine)


KINDS = (european, digital, with_dividends, barrier, bermudan, american)
KINDS += (seasoned_asian, forward_start, heston, local_volatility)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(i, marks=pytest.mark.study) for i in range(10, 200))]
)
def test_a_drawn_trade(seed):
    """A grid's error, and a fitted policy's shortfall, are allowed a fifth of a target between them."""
    drawn, kind = Drawn(seed), KINDS[seed % len(KINDS)]
    terms, expected = kind(drawn)
    target = 2e-4 * drawn.spot
    ds = campaign.run(
        {"today": TODAY, "rmse": target, "model": drawn.model, "payoff": drawn.terms | terms}
    )
    print(f"{kind.__name__}: {(ds.estimate.item() - expected) / target:.2f} targets out")
    assert_honest(ds, expected, accuracy=target / 5)
