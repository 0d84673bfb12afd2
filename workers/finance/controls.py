"""Built-in control variates: outputs whose means are known in closed form."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr
from workers.errors import Refused
from workers.finance.market_data.curves import integral_of, mean_volatility
from workers.finance.models.base import Model
from workers.finance.parameters import market_tables
from workers.finance.payoffs.base import Payoff
from workers.finance.payoffs.options import geometric_average
from workers.simulation.market import Market


@dataclass(frozen=True)
class Control:
    output: Callable[[Market, Payoff], Expr]
    """It is given a copy of the payoff whose real numbers are symbols."""
    mean: Callable[[Model, Payoff], float]


def _weights(payoff: Payoff, assets: int) -> Any:
    return getattr(payoff, "weights", None) or (1.0,) * assets


def _asset(market: Market, payoff: Payoff) -> Expr:
    assets = market.dynamics.assets
    return market.discount * ex.dot(_weights(payoff, len(assets)), assets)


def _asset_mean(model: Model, payoff: Payoff) -> float:
    forwards = model.prepaid_forwards(payoff.maturity)
    if forwards is None:
        raise Refused(
            "method.controls: the asset's mean is not known for this model, or with cash dividends. "
            "Make it an output of a formula payoff, and state its mean in method.control_means."
        )
    return math.fsum(w * f for w, f in zip(_weights(payoff, len(forwards)), forwards, strict=True))


def _terms(payoff: Payoff, spot: Any) -> tuple[int, Any]:
    """The payoff's own sign and strike where it has them, else a call at the money."""
    strike = getattr(payoff, "strike", None)
    return getattr(payoff, "sign", 1), spot if strike is None else strike


def _option(market: Market, payoff: Payoff, on: Expr) -> Expr:
    dynamics = market.dynamics
    start = dict(zip(dynamics.coordinates, dynamics.initial, strict=True))
    sign, strike = _terms(payoff, ex.substitute(dynamics.assets, start)[0])
    return market.discount * ex.maximum(sign * (on - strike), 0)


def _check_lognormal(model: Any) -> None:
    if (
        model.kind != "gbm"
        or any(isinstance(getattr(model, key), tuple) for key in ("spot", "volatility", "dividend"))
        or model.cash_dividends
    ):
        raise Refused(
            "method.controls: european and geometric_asian have closed forms only for a gbm model "
            "of one asset, without cash dividends. Use asset, or state an output's mean in "
            "method.control_means."
        )


def _black(model: Any, payoff: Payoff, log_mean: float, std: float) -> float:
    """Black's price, where the logarithm over the spot's has this mean and standard deviation."""
    sign, strike = _terms(payoff, model.spot)
    forward = model.spot * math.exp(log_mean + std * std / 2)
    value = max(sign * (forward - strike), 0)
    if std > 0 and strike > 0:
        d = math.log(forward / strike) / std
        n1, n2 = (math.erfc(-sign * (d + s * std / 2) / math.sqrt(2)) / 2 for s in (1, -1))
        value = sign * (forward * n1 - strike * n2)
    return float(math.exp(-integral_of(model.rate, payoff.maturity)) * value)


def _geometric_mean(model: Any, payoff: Payoff, times: Sequence[float]) -> float:
    """The price of an option on the geometric average over these times, or over all if there are none.

    The formula is that of Kemna and Vorst (1990).
    """
    _check_lognormal(model)
    n, maturity = len(times), payoff.maturity

    def overlap(values: Iterable[float]) -> float:
        """The mean over all pairs of times of the value at the earlier."""
        return math.fsum(x * (2 * (n - i) - 1) for i, x in enumerate(values)) / n**2

    if not market_tables(model, "model"):
        mean_time, variance_time = (
            (math.fsum(times) / n, overlap(times)) if n else (maturity / 2, maturity / 3)
        )
        drift = model.rate - model.dividend - model.volatility**2 / 2
        return _black(model, payoff, drift * mean_time, model.volatility * math.sqrt(variance_time))
    if not times:
        raise Refused(
            "method.controls: with curves, geometric_asian needs payoff.fixings. Use european."
        )
    variances = [t and mean_volatility(model.volatility, t) ** 2 * t for t in times]
    carries = [integral_of(model.rate, t) - integral_of(model.dividend, t) for t in times]
    log_mean = (math.fsum(carries) - math.fsum(variances) / 2) / n
    return _black(model, payoff, log_mean, math.sqrt(overlap(variances)))


def _fixings(payoff: Payoff) -> Sequence[float]:
    if isinstance(n := payoff.dates, int):  # in the rounding on which results' last bits rest
        return [payoff.maturity * (i + 1) / n for i in range(n)]
    return payoff.dates or ()


CONTROLS = {
    "asset": Control(_asset, _asset_mean),
    "european": Control(
        lambda market, payoff: _option(market, payoff, market.dynamics.assets[0]),
        lambda model, payoff: _geometric_mean(model, payoff, [payoff.maturity]),
    ),
    "geometric_asian": Control(
        lambda market, payoff: _option(
            market, payoff, geometric_average(market, market.dynamics.assets[0])
        ),
        lambda model, payoff: _geometric_mean(model, payoff, _fixings(payoff)),
    ),
}
