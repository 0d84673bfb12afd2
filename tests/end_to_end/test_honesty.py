"""Over 400 seeds the observed RMSE is at most 1.1 times the target.

It is measured to 3.5%, so a true ratio of 0.96 passes by four standard errors.
"""

import numpy as np
import pytest

import campaign
from tests import oracles
from tests.support import GBM, HESTON, option

ASIAN = 5.7630879  # the Geman-Yor transform, inverted numerically
PAYOFFS = {
    "european": option(),
    "asian": option("asian"),
    "digital": option("digital", cash=100),
    "barrier": option("barrier", barrier=85, direction="down", knock="out"),
    "lookback": option("lookback", strike=None),
    "rare": option(strike=160, maturity=0.5),
}
MODELS = {
    "gbm": GBM,
    "heston": HESTON,
    "wild heston": HESTON | {"mean_reversion": 0.5, "vol_of_variance": 1},
}
MILSTEIN, SOBOL = {"scheme": "milstein"}, {"scheme": "milstein", "points": "sobol"}


def seeds(count, model, payoff, rmse, method, output="price"):
    tables = {"model": model, "payoff": payoff, "method": method, "rmse": {output: rmse}}
    greeks = {} if output == "price" else {"greeks": {"outputs": [output]}}
    return campaign.run(tables | greeks | {"sweep": {"seed": list(range(count))}}).sel(output=output)


def study(*case):
    return pytest.param(*case, marks=pytest.mark.study)


@pytest.mark.parametrize(
    ("model", "payoff", "output", "rmse", "method"),
    [
        *(
            ("gbm", p, "price", 0.02, {"scheme": s})
            for p in ("european", "asian")
            for s in ("euler", "milstein")
        ),
        *(
            study("gbm", p, "price", 0.02, m)
            for p in ("digital", "barrier", "lookback")
            for m in ({}, MILSTEIN)
        ),
        study("gbm", "asian", "price", 0.005, {}),
        study("gbm", "barrier", "price", 0.05, {"scheme": "euler", "refinement": 4}),
        study("gbm", "digital", "price", 0.2, {"scheme": "euler", "smoothing": "none"}),
        study(
            "gbm",
            "european",
            "price",
            0.02,
            {"scheme": "euler", "refinement": 4, "planner": "giles2008"},
        ),
        *(study(m, "european", "price", 0.02, {}) for m in ("heston", "wild heston")),
        *(study("gbm", p, "price", 0.002, SOBOL) for p in ("european", "asian")),
        *(study("gbm", p, "price", 0.005, SOBOL) for p in ("digital", "barrier", "lookback")),
        study("gbm", "asian", "price", 0.0002, {"points": "sobol", "construction": "spectral"}),
        study("heston", "european", "price", 0.01, {"points": "sobol"}),
        study("gbm", "asian", "price", 0.02, MILSTEIN | {"antithetic": True}),
        study("gbm", "european", "price", 0.003, {"moment_matching": True}),
        study("gbm", "european", "price", 0.005, MILSTEIN | {"moment_matching": True}),
        study("gbm", "asian", "price", 0.002, {"controls": ["geometric_asian", "asset"]}),
        study("gbm", "asian", "price", 0.005, MILSTEIN | {"controls": ["geometric_asian"]}),
        study("gbm", "rare", "price", 5e-5, {"importance_shift": "auto"}),
        study("gbm", "rare", "price", 5e-5, MILSTEIN | {"importance_shift": "auto"}),
        study("gbm", "european", "price", 0.02, MILSTEIN | {"generator": "threefry"}),
        study("gbm", "european", "delta", 0.001, MILSTEIN),
        study("gbm", "european", "gamma", 1e-4, MILSTEIN),
        study("gbm", "digital", "delta", 0.01, MILSTEIN),
    ],
    ids=str,
)
def test_the_error_is_honest(model, payoff, output, rmse, method):
    tables = MODELS[model], PAYOFFS[payoff]
    truth = (
        ASIAN
        if payoff == "asian"
        else oracles.price(*tables)
        if output == "price"
        else oracles.greek(output, *tables)
    )
    ds = seeds(400, *tables, rmse, method, output)
    ratio = float(np.sqrt(((ds.estimate - truth) ** 2).mean())) / rmse
    print(f"observed RMSE / target {ratio:.2f}, mean cost {ds.cost.mean():.3g}")
    assert (ds.status == "converged").all() and (ds.rmse <= rmse).all()
    assert ratio <= 1.1


@pytest.mark.study
@pytest.mark.parametrize("weighting", ["quadratic", "kullback_leibler"])
def test_weighted_monte_carlo_is_honest(weighting):
    payoff = {"kind": "formula", "maturity": 1, "value": {"price": "max(S - 100, 0)", "stock": "S"}}
    ds = seeds(
        400, GBM, payoff, 0.03, {"level": 0, "calibration": {"stock": 100}, "weighting": weighting}
    )
    ratio = float(np.sqrt(((ds.estimate - oracles.price(GBM, option())) ** 2).mean())) / 0.03
    print(f"observed RMSE / target {ratio:.2f}")
    assert ratio <= 1.1


# The costs printed by Louis Aslett's R port (2.1.1) of Mike Giles' test programs.
@pytest.mark.parametrize(("payoff", "cost"), [("european", 13_610_000), ("asian", 4_738_000)])
def test_milstein_costs_no_more_than_giles_driver(payoff, cost):
    found = seeds(30, GBM, PAYOFFS[payoff], 0.005, MILSTEIN).cost.mean().item()
    print(f"mean cost / Giles' {found / cost:.2f}")
    assert found <= 1.1 * cost
