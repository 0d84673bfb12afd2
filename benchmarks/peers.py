"""Time to accuracy on one core, beside QMCPy and QuantLib"""

import gc
import statistics
import time
import warnings
from collections.abc import Callable

import qmcpy
import QuantLib as ql

import campaign
from benchmarks.support import ASIAN, CALL, GBM, header, row

ASIAN_PRICE = 5.7630879  # the Geman-Yor transform, inverted numerically
CALL_PRICE = 10.450583572185565
SEEDS = (1, 2, 3)


def ours(payoff: dict[str, object], rmse: float, **method: object) -> Callable[[int], float]:
    """The whole call, from tables to dataset, in a process that has made one such call before."""

    def price(seed: int) -> float:
        tables = {"rmse": rmse, "seed": seed, "model": GBM, "payoff": payoff, "method": method}
        return campaign.run(tables, workers=1).estimate.item()

    price(0)
    return price


def by_qmcpy(rmse: float, sobol: bool) -> Callable[[int], float]:
    def price(seed: int) -> float:
        points = (
            qmcpy.DigitalNetB2(replications=32, seed=seed) if sobol else qmcpy.IIDStdUniform(seed=seed)
        )
        option = qmcpy.FinancialOption(
            points, "ASIAN", volatility=0.2, start_price=100, strike_price=100, interest_rate=0.05
        )
        with warnings.catch_warnings(action="ignore"):
            solver = (qmcpy.CubMLQMCCont if sobol else qmcpy.CubMLMCCont)(option, rmse_tol=rmse)
            return float(solver.integrate()[0])

    return price


def by_quantlib(rmse: float) -> Callable[[int], float]:
    today, days = ql.Settings.instance().evaluationDate, ql.Actual360()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )

    def price(seed: int) -> float:
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 360)
        )
        option.setPricingEngine(
            ql.MCEuropeanEngine(process, "pr", timeSteps=64, requiredTolerance=rmse, seed=seed)
        )
        return option.NPV()

    return price


def timed(price: Callable[[int], float], truth: float) -> tuple[float, float]:
    """The median time over the seeds, and the root-mean-square error."""
    times, squares = [], []
    gc.collect()  # what one contender left is no cost of the next
    for seed in SEEDS:
        began = time.perf_counter()
        squares.append((price(seed) - truth) ** 2)
        times.append(time.perf_counter() - began)
    return statistics.median(times), statistics.mean(squares) ** 0.5


def main() -> None:
    header(
        "problem",
        "rmse",
        "peer",
        "its seconds",
        "its error",
        "our seconds",
        "our error",
        "times faster",
    )
    for problem, rmse, peer, theirs, own, truth in (
        (
            "Asian, random",
            0.002,
            "CubMLMCCont",
            by_qmcpy(0.002, False),
            ours(ASIAN, 0.002),
            ASIAN_PRICE,
        ),
        (
            "Asian, Sobol",
            0.0001,
            "CubMLQMCCont",
            by_qmcpy(0.0001, True),
            ours(ASIAN, 0.0001, points="sobol"),
            ASIAN_PRICE,
        ),
        (
            "European, 64 Euler steps",
            0.02,
            "MCEuropeanEngine",
            by_quantlib(0.02),
            ours(CALL, 0.02, scheme="euler", level=6),
            CALL_PRICE,
        ),
    ):
        a, b = timed(theirs, truth), timed(own, truth)
        row(problem, rmse, peer, *a, *b, a[0] / b[0])
