"""The savings tables of Kazeem's thesis, by giles2008"""

import numpy as np

import campaign
from benchmarks.support import ASIAN, CALL, GBM, LOOKBACK, header, row

TARGETS = [0.001, 0.0005, 0.0002, 0.0001, 0.00005]
EULER = {"scheme": "euler", "refinement": 4, "monitoring": "shifted"}
UNIT = {"strike": 1}
# The standard cost and the multilevel cost at each target.
THESIS = {
    "4.2 European": (
        CALL | UNIT,
        EULER,
        [8.734e5, 3.494e6, 9.070e7, 3.628e8, 1.451e9],
        [1.112e5, 4.399e5, 4.001e6, 1.593e7, 6.376e7],
    ),
    "4.4 Asian": (
        ASIAN | UNIT,
        EULER,
        [2.532e5, 4.241e6, 2.651e7, 1.060e8, 1.726e9],
        [9.234e4, 4.915e5, 3.073e6, 1.230e7, 6.123e7],
    ),
    "4.6 lookback": (
        LOOKBACK,
        EULER,
        [8.933e5, 3.573e6, 5.786e7, 1.451e9, 5.806e9],
        [9.560e4, 3.843e5, 2.406e6, 2.189e7, 8.800e7],
    ),
    "4.8 Milstein": (
        CALL | UNIT,
        {"scheme": "milstein", "refinement": 2},
        [7.234e5, 2.894e6, 6.889e7, 5.249e8, 4.353e9],
        [5.052e4, 1.922e5, 1.245e6, 5.035e6, 2.027e7],
    ),
}


def main() -> None:
    header(
        "table",
        "rmse",
        "finest level",
        "standard cost",
        "thesis",
        "multilevel cost",
        "thesis",
        "savings",
        "thesis",
        "savings with pilots",
    )
    for name, (payoff, method, standards, costs) in THESIS.items():
        tables = {
            "model": GBM | {"spot": 1},
            "payoff": payoff,
            "method": method | {"planner": "giles2008"},
        }
        # The thesis's lookback rows are those of the next looser target.
        targets = [0.002, *TARGETS[:-1]] if payoff is LOOKBACK else TARGETS
        for rmse, their_standard, their_cost in zip(targets, standards, costs, strict=True):
            ds = campaign.run(tables | {"rmse": rmse}).isel(output=0)
            steps = ds.level_cost.values
            # As the thesis counts (3.1.3, 3.1.4, 4.1.1): coarse steps too, plain Monte Carlo on every
            # level, and the optimal samples, even where the first 10,000 are more. Its Euler tables
            # charge level 0 for a coarse path as well.
            variance, both = ds.level_variance.values, steps * (1 + 1 / method["refinement"])
            both[0] = both[0] if method is EULER else 1
            optimal = np.ceil(2 / rmse**2 * np.sqrt(variance / steps) * np.sqrt(variance * steps).sum())
            cost, spent = float(optimal @ both), float(ds.samples.values @ both)
            standard = float(2 / rmse**2 * ds.fine_variance.values @ steps)
            ratios = standard / cost, their_standard / their_cost, standard / spent
            row(name, rmse, ds.finest_level.item(), standard, their_standard, cost, their_cost, *ratios)
