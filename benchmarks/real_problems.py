"""Realistic problems on one core, beside the first release"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.support import ASIAN, BARRIER, CALL, GBM, HESTON, header, row

RELEASE = "d8294c198938421595c4f1429e8274b157bd9bb5"
ROOT = Path(__file__).parent.parent
ROUGH = HESTON | {"mean_reversion": 1.5, "vol_of_variance": 0.5, "correlation": -0.7}
UP_AND_OUT = BARRIER | {"direction": "up", "barrier": 120}
AMERICAN = CALL | {"kind": "american", "option": "put"}
SEEDS = (1, 2, 3)

_TIMER = """
import json, logging, sys, time, warnings
import campaign
warnings.simplefilter("ignore")
logging.disable()
for tables in json.load(sys.stdin):
    began = time.perf_counter()
    ds = campaign.run(tables, workers=1).isel(output=0)
    assert ds.status == "converged", ds.message
    print(json.dumps([time.perf_counter() - began, *(ds[x].item() for x in ("estimate", "beta"))]))
"""


def problem(model: dict[str, Any], payoff: dict[str, Any], rmse: Any, **more: Any) -> dict[str, Any]:
    return {"model": model, "payoff": payoff, "rmse": rmse, **more}


def assets(count: int) -> dict[str, Any]:
    volatilities = [0.2 + 0.001 * i for i in range(count)]
    return GBM | {"spot": [100] * count, "volatility": volatilities, "correlation": 0.3}


WARM = {
    "Asian call, 365 fixings, rmse 0.005": problem(GBM, ASIAN | {"fixings": 365}, 0.005),
    "down-and-out call, 365 fixings, rmse 0.01": problem(GBM, BARRIER | {"fixings": 365}, 0.01),
    "American put, rmse 0.001": problem(GBM, AMERICAN, 0.001),
    "Heston outside Feller, Asian call, rmse 0.005": problem(ROUGH, ASIAN, 0.005),
    "the same, up-and-out call, rmse 0.02": problem(ROUGH, UP_AND_OUT, 0.02),
}
BASKET = problem(assets(100), CALL | {"on": "basket", "weights": [0.01] * 100}, 0.05)
FIRST = problem(GBM, CALL, 0.005)
"""A run that loads the libraries, and compiles the kernels that all problems share."""


def timed(source: Path | str, campaigns: list[dict[str, Any]]) -> list[list[float]]:
    """Each one's seconds, estimate and beta, in a new process after one small run."""
    with tempfile.TemporaryDirectory() as cache:
        printed = subprocess.check_output(
            [sys.executable, "-c", _TIMER],
            input=json.dumps([FIRST | {"method": {"scheme": "euler"}}, *campaigns]),
            text=True,
            cwd=source,
            env=os.environ | {"CAMPAIGN_CACHE": cache, "PYTHONPATH": str(source)},
        )
    return [json.loads(line) for line in printed.splitlines()[1:]]


def after_compiling(source: Path | str) -> list[list[float]]:
    """The medians over the seeds for each problem, whose kernels a loose run has compiled."""
    campaigns = [
        own | change
        for own in WARM.values()
        for change in ({"rmse": 20 * own["rmse"]}, *({"seed": seed} for seed in SEEDS))
    ]
    found, each = timed(source, campaigns), 1 + len(SEEDS)
    by_problem = (found[i + 1 : i + each] for i in range(0, len(found), each))
    return [list(map(statistics.median, zip(*runs, strict=True))) for runs in by_problem]


def main() -> None:
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        names = [*WARM, "basket of 100 assets, compiling included"]
        before, now = (after_compiling(source) + timed(source, [BASKET]) for source in (release, ROOT))
    header("problem", "release, s", "now, s", "times faster", "its estimate", "ours", "our beta")
    for name, old, new in zip(names, before, now, strict=True):
        row(name, old[0], new[0], old[0] / new[0], f"{old[1]:.4f}", f"{new[1]:.4f}", new[2])
    print()
    header("Asian on the maximum, with deltas, compiling included", "10 assets, s", "100, s", "ratio")
    for name, fixings in (("12 fixings", {"fixings": 12}), ("continuous", {})):
        payoff, greeks = ASIAN | {"on": "max"} | fixings, {"outputs": ["delta"]}
        few, many = (
            timed(ROOT, [problem(assets(n), payoff, {"price": 0.1}, greeks=greeks)])[0][0]
            for n in (10, 100)
        )
        row(name, few, many, many / few)
