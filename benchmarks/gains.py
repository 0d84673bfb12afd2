"""What each variance reduction saves, pilots included"""

import campaign
from benchmarks.support import ASIAN, BARRIER, CALL, GBM, HESTON, LOOKBACK, MILSTEIN, header, row

NOTEBOOK = {
    "model": {"kind": "gbm", "spot": 11, "rate": 0.02, "volatility": 0.3, "dividend": 0.01},
    "payoff": ASIAN | {"strike": 10, "maturity": 0.25, "fixings": 10},
    "rmse": 5e-5,
}
RARE = {"model": GBM, "payoff": CALL | {"strike": 160, "maturity": 0.5}, "relative_rmse": 0.01}
SOBOL = {"points": "sobol"}
SEEDS = {"seed": [1, 2, 3]}


def milstein(payoff: dict[str, object], model: dict[str, object] = GBM) -> dict[str, object]:
    return {"model": model, "payoff": payoff, "rmse": 0.001, "method": MILSTEIN}


CASES = {
    "European, Milstein": (
        milstein(CALL),
        [SOBOL, {"antithetic": True}, {"moment_matching": True}, {"controls": ["asset"]}],
    ),
    "Asian, Milstein": (
        milstein(ASIAN),
        [SOBOL, SOBOL | {"construction": "spectral"}, {"controls": ["geometric_asian"]}],
    ),
    "lookback, Milstein": (milstein(LOOKBACK), [SOBOL]),
    "barrier, Milstein": (milstein(BARRIER), [SOBOL]),
    "Heston, Milstein": (milstein(CALL, HESTON), [SOBOL]),
    "Asian with 10 fixings": (
        NOTEBOOK,
        [SOBOL, {"antithetic": True}, {"controls": ["geometric_asian"]}],
    ),
    "call at strike 160": (RARE, [{"importance_shift": "auto"}]),
}


def main() -> None:
    header("problem", "technique", "times less cost", "times less time on workers")
    for name, (tables, techniques) in CASES.items():
        plain = campaign.run(tables | {"sweep": SEEDS})
        for technique in techniques:
            ds = campaign.run(tables | {"sweep": SEEDS, "method": tables.get("method", {}) | technique})
            gains = ((plain[key].sum() / ds[key].sum()).item() for key in ("cost", "seconds"))
            row(name, ", ".join(f"{key} = {value}" for key, value in technique.items()), *gains)
