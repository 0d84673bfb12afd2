"""A scripted trade on local volatility, beside DAL on one core"""

import datetime
import math
import os
import tempfile
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import campaign
from benchmarks.support import best, header, kernel, row, seconds
from workers.job import Job
from workers.samplers import build_sampler
from workers.user_code.code import Code

os.environ["DAL_NUM_THREADS"] = "1"
import dal

TODAY = datetime.date(2027, 1, 4)
DAYS = [91 * quarter for quarter in range(1, 13)]
WEEKS = DAYS[-1] // 7
TIMES, SPOTS = np.arange(1, 11) * 112 / 365, np.linspace(40, 182.5, 20)
LOCAL = np.tile(0.22 * (SPOTS / 100) ** -0.6, (len(TIMES), 1))
"""The rows are alike, since DAL interpolates between them and we do not. Each still has its vegas."""
VEGAS = {"outputs": ["model.volatility"]}


def tables(days: list[int] = DAYS, spots: np.ndarray = SPOTS) -> dict[str, Any]:
    """A three-year autocallable with quarterly dates, on a surface of 10 by 20."""
    times = [day / 365 for day in days]
    surface = {"times": TIMES.tolist(), "spots": spots.tolist(), "local": LOCAL.tolist()}
    events = [
        {"times": times, "script": "if S >= 100:\n    pay(1 + 0.08 * t)\n    stop()"},
        {"times": times[-1:], "script": "pay(1 if S >= 60 else S / 100)"},
    ]
    return {
        "model": {"kind": "local_volatility", "spot": 100, "rate": 0.03, "volatility": surface},
        "payoff": {"kind": "script", "maturity": times[-1], "events": events},
    }


def by_dal(paths: int, steps: int = WEEKS, vegas: bool = False, **keys: Any) -> Callable[[], float]:
    today = dal.Date_(TODAY.year, TODAY.month, TODAY.day)
    dal.EvaluationDate_Set(today)
    called = "IF spot() >= 100 THEN value pays alive * {} alive = 0 END"
    last = " IF spot() >= 60 THEN value pays alive ELSE value pays alive * spot() / 100 END"
    scripts = [called.format(1 + 0.08 * day / 365) for day in DAYS]
    product = dal.Product_New(
        [dal.Cell_(today.AddDays(day)) for day in DAYS],
        ["alive = 1 " + scripts[0], *scripts[1:-1], scripts[-1] + last],
    )
    surface = dal.LocalVolSurfaceData_New(
        "v", SPOTS.tolist(), TIMES.tolist(), dal.DoubleMatrix_(LOCAL.T.tolist())
    )
    flat = dal.BSModelData_New(100.0, 0.2, 0.03, 0.0)
    step = DAYS[-1] / 365 / steps * (1 + 1e-9)
    model = dal.BSLocalVolModelData_New("m", "EQ[A]", "USD", "W", flat, surface, max_step=step)
    return lambda: dal.MonteCarlo_Value(product, model, paths, enable_aad=vegas, **keys)["PV"]


def on_the_same_grid() -> None:
    """DAL has the best of its generators and evaluators. Both take weekly Euler steps."""
    ours, theirs = 2**17, 2**13
    method = {"scheme": "euler", "level": 0, "steps": WEEKS}
    uneven = SPOTS + np.sin(SPOTS)
    work = {}
    for vegas in (False, True):
        greeks = {"greeks": VEGAS} if vegas else {}
        for name, spots in (("even", SPOTS), ("uneven", uneven)):
            work[f"{name} {vegas}"] = kernel(0, ours, **tables(spots=spots), method=method, **greeks)
        for generator in ("sobol", "mrg32", "irn"):
            for compiled in (False, True):
                keys = {"method": generator, "compiled": compiled}
                work[f"dal {vegas} {keys}"] = by_dal(theirs, vegas=vegas, **keys)
    t = best(work, rounds=4)
    header("a path", "spots", "ours, ns", "DAL, ns", "DAL over ours", "over our price")
    for vegas, what in ((False, "price"), (True, "price and 200 vegas")):
        peer = min(x for name, x in t.items() if name.startswith(f"dal {vegas}")) / theirs
        for spots in ("even", "uneven"):
            own = t[f"{spots} {vegas}"] / ours
            row(
                what,
                spots,
                1e9 * own,
                1e9 * peer,
                peer / own,
                t[f"{spots} {vegas}"] / t[f"{spots} False"],
            )


def to_the_same_accuracy(rmse: float = 1e-4) -> None:
    """DAL is given the fewest steps and paths that do, which its user would have to guess.

    Its Sobol points have no error bar, so it must come within the target at that size and the next two.
    """

    def ours(target: float, seed: int) -> float:
        given = tables() | {"rmse": target, "seed": seed, "method": {"points": "sobol"}}
        return campaign.run(given, workers=1).estimate.item()

    value = ours(rmse / 5, 0)
    own = np.median([seconds(lambda seed=seed: ours(rmse, seed)) for seed in (1, 2, 3)])
    keys, found = {"method": "sobol", "use_bb": True, "compiled": True}, []
    for steps in (36, 72, 156, 312):
        works = [by_dal(2**power, steps, **keys) for power in range(12, 21)]
        within = [abs(work() - value) < rmse for work in works]
        found += [
            (seconds(works[i]), steps, 2 ** (12 + i))
            for i in range(len(works) - 2)
            if all(within[i : i + 3])
        ][:1]
    print()
    header("rmse", "ours, s", "DAL, s", "its steps", "its paths", "DAL over ours")
    peer, steps, paths = min(found, default=(math.nan, 0, 0))
    row(rmse, float(own), peer, steps, paths, float(peer / own))


def compiling() -> None:
    """From the tables to the first sample, with no machine code at hand."""

    def first_sample(count: int) -> Callable[[], object]:
        def work() -> None:
            given = tables(np.linspace(0, DAYS[-1], count + 1)[1:].tolist())
            given["payoff"]["events"][0]["script"] += f"\npay({next(unique)}e-30)"
            with (
                tempfile.TemporaryDirectory() as empty,
                mock.patch.dict(os.environ, CAMPAIGN_CACHE=empty),
            ):
                build_sampler(Job.model_validate(given), {}, Code("")).sample(0, 0, 1, 0)

        return work

    unique = iter(range(1, 100))
    t = best({"3": first_sample(3), "1,000": first_sample(1000)})
    print()
    header("dates", "seconds to the first sample")
    for dates, own in t.items():
        row(dates, own)


def main() -> None:
    on_the_same_grid()
    to_the_same_accuracy()
    compiling()
