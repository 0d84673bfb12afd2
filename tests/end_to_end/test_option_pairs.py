"""Every pair of options works, giving the price and delta of the defaults, or is refused up front."""

import functools
import itertools
import math
import random

import pytest

import campaign
from campaign.definition.campaign import load
from campaign.errors import InputError
from tests.support import GBM, HESTON, option
from workers.simulation.schemes import SCHEMES

MODELS = {
    "gbm": GBM,
    "assets": GBM | {"spot": [100, 95], "correlation": 0.4},
    "heston": HESTON,
    "wild heston": HESTON | {"mean_reversion": 1, "vol_of_variance": 0.5},
    "merton": GBM | {"kind": "merton", "jump_rate": 1, "jump_mean": -0.1, "jump_std": 0.1},
    "variance_gamma": GBM | {"kind": "variance_gamma", "variance_rate": 0.1, "skew": -0.1},
    "sde": {
        "kind": "sde",
        "initial": {"S": 100},
        "drift": {"S": "110 - S"},
        "diffusion": {"S": ["0.2 * S"]},
    },
    "libor": {"kind": "libor", "tenor": 0.5, "count": 6, "rates": 0.05, "volatilities": 0.2},
}
BARRIER = option("barrier", barrier=80, direction="down", knock="out", rebate=1)
PAYOFFS = {
    "european": option(),
    "digital": option("digital", cash=20),
    "asian": option("asian"),
    "discrete asian": option("asian", fixings=[0.2, 0.7], average="geometric"),
    "lookback": option("lookback"),
    "barrier": BARRIER,
    "discrete barrier": BARRIER | {"fixings": 3},
    "formula": {"kind": "formula", "maturity": 1, "value": "(S > 100) * average(S) / 5"},
    "bermudan": option("bermudan", option="put", exercise_dates=4),
    "american": option("american", option="put"),
    "swaptions": {
        "kind": "swaptions",
        "maturity": 1,
        "lengths": [1, 2],
        "strikes": [0.04, 0.05],
        "notionals": 300,
    },
}
CHOICES = {
    "model": list(MODELS),
    "payoff": list(PAYOFFS),
    "scheme": list(SCHEMES)[1:],
    "refinement": [4],
    "steps": [3],
    "planner": ["giles2008"],
    "monitoring": ["shifted"],
    "smoothing": ["conditional", "vibrato", "splitting", "none"],
    "points": ["sobol"],
    "generator": ["threefry"],
    "antithetic": [True],
    "moment_matching": [True],
    "controls": [("asset",), ("european", "geometric_asian")],
    "importance_shift": ["auto"],
    "greeks": ["auto", "pathwise", "adjoint", "likelihood_ratio", "vibrato", "finite_difference"],
}
PAIRS = [
    {a: x, b: y}
    for a, b in itertools.combinations(CHOICES, 2)
    for x, y in itertools.product(CHOICES[a], CHOICES[b])
]
QUICK = set(random.Random(0).sample(range(len(PAIRS)), 60))


def all_but(key, *values):
    return [value for value in CHOICES[key] if value not in values]


EARLY = ["bermudan", "american"]
HESTONS = ["heston", "wild heston"]
LIBOR = ["libor"]
ADAPTIVE = ["adaptive"]
RATIO = ["likelihood_ratio"]
SMOOTHED = all_but("smoothing", "none")
CLOSED_FORMS = [("european", "geometric_asian")]
# A phrase of the message, and the options that draw it: any listed value of one with any of the other.
REFUSALS = [
    ("has rates and no asset", {"model": LIBOR, "payoff": all_but("payoff", "swaptions")}),
    ("needs forward rates", {"model": all_but("model", "libor"), "payoff": ["swaptions"]}),
    # Schemes
    ("its one scheme is log_euler", {"model": LIBOR, "scheme": CHOICES["scheme"]}),
    ("must be auto or exact", {"model": ["variance_gamma"], "scheme": all_but("scheme", "exact")}),
    ("doss solves only", {"model": ["assets", *HESTONS], "scheme": ["doss"]}),
    ("exact is known only for", {"model": ["sde"], "scheme": ["exact"]}),
    ("does not take jumps", {"model": ["merton"], "scheme": ADAPTIVE}),
    ("takes no adaptive steps", {"payoff": EARLY, "scheme": ADAPTIVE}),
    ("adaptive has none", {"scheme": ADAPTIVE, "smoothing": SMOOTHED}),
    ("adaptive has none", {"scheme": ADAPTIVE, "greeks": [*RATIO, "vibrato"]}),
    *(
        ("a fixed number of draws", {"scheme": ADAPTIVE, key: CHOICES[key]})
        for key in ("points", "antithetic", "moment_matching", "importance_shift")
    ),
    # Monitoring and smoothing
    ("nothing is watched between dates", {"model": LIBOR, "monitoring": ["shifted"]}),
    ("exercise happens at the grid's points", {"payoff": EARLY, "monitoring": ["shifted"]}),
    ("a swaption has no jump", {"model": LIBOR, "smoothing": SMOOTHED}),
    ("the last step has no jump", {"payoff": EARLY, "smoothing": SMOOTHED}),
    ("no closed-form expectation", {"model": ["assets"], "smoothing": ["conditional"]}),
    (
        "no closed-form expectation",
        {
            "payoff": ["lookback", "barrier", "discrete barrier", "formula"],
            "smoothing": ["conditional"],
        },
    ),
    # Variance reduction
    ("for independent samples", {"planner": ["giles2008"], "points": ["sobol"]}),
    ("for independent samples", {"planner": ["giles2008"], "moment_matching": [True]}),
    ("balanced already", {"points": ["sobol"], "antithetic": [True]}),
    ("balanced already", {"points": ["sobol"], "moment_matching": [True]}),
    ("it is written on an asset", {"model": LIBOR, "controls": CHOICES["controls"]}),
    ("the asset's mean is not known", {"model": ["sde"], "controls": [("asset",)]}),
    ("closed forms only", {"model": all_but("model", "gbm", "libor"), "controls": CLOSED_FORMS}),
    # Greeks
    (
        "exercise date jumps",
        {"payoff": EARLY, "greeks": all_but("greeks", "auto", "finite_difference")},
    ),
    (
        "would miss the jump",
        {"payoff": ["digital", "discrete barrier", "formula"], "greeks": ["pathwise", "adjoint"]},
    ),
    ("would miss the jump", {"payoff": ["barrier", "discrete barrier"], "greeks": ["vibrato"]}),
    ("a step has no density", {"model": LIBOR, "greeks": [*RATIO, "vibrato"]}),
    ("to have a smooth density", {"model": ["variance_gamma"], "greeks": [*RATIO, "vibrato"]}),
    ("variance grows", {"model": [*HESTONS, "sde"], "greeks": RATIO}),
    ("variance grows", {"payoff": ["asian", "barrier", "formula"], "greeks": RATIO}),
    ("variance grows", {"scheme": all_but("scheme", "exact"), "greeks": RATIO}),
    ("variance grows", {"planner": ["giles2008"], "greeks": RATIO}),
]


def completed(pair):
    """The pair with a model and a payoff that suit it, where it names none."""
    model = pair.get("model", "libor" if pair.get("payoff") == "swaptions" else "gbm")
    return {"model": model, "payoff": "swaptions" if model == "libor" else "european"} | pair


def reasons_against(pair):
    chosen = completed(pair)
    return [
        phrase
        for phrase, options in REFUSALS
        if all(chosen.get(key) in values for key, values in options.items())
    ]


def tables_for(model, payoff, greeks=None, **method):
    tables = {
        "model": MODELS[model],
        "payoff": PAYOFFS[payoff],
        "method": method,
        "rmse": {"price": 0.1},
    }
    if model == "assets" and payoff == "formula":
        tables["payoff"] = tables["payoff"] | {"value": "(S1 > S2) * average(S1) / 5"}
    elif model == "assets" and payoff != "swaptions":
        tables["payoff"] = tables["payoff"] | {"on": "max"}
    if greeks:
        tables["greeks"] = {"outputs": ["delta"], "method": greeks}
    return tables


@functools.cache
def run(**chosen):
    return campaign.run(tables_for(**chosen))


def refusal_of(pair):
    try:
        load(tables_for(**completed(pair)))
    except InputError as refusal:
        return str(refusal)
    return None


def test_the_listed_pairs_are_refused_for_their_reasons_and_no_others_are():
    surprises = []
    for pair in PAIRS:
        message, reasons = refusal_of(pair), reasons_against(pair)
        as_listed = any(phrase in message for phrase in reasons) if message else not reasons
        if not as_listed:
            surprises.append(f"{pair}: expected {reasons or 'no refusal'}, got {message}")
    assert not surprises, "\n".join(surprises)


@pytest.mark.parametrize(
    "pair",
    [
        pytest.param(pair, marks=() if i in QUICK else pytest.mark.study)
        for i, pair in enumerate(PAIRS)
        if not reasons_against(pair)
    ],
    ids=str,
)
def test_any_other_pair_agrees_with_the_defaults(pair):
    chosen = completed(pair)
    defaults = {"model": chosen["model"], "payoff": chosen["payoff"]}
    if "greeks" in pair:
        defaults["greeks"] = "finite_difference"
    if chosen == defaults:  # a run cannot differ from itself, so take another grid and other numbers
        defaults |= {"steps": 3, "generator": "threefry"}
    found, usual = run(**chosen), run(**defaults)
    assert found.status == usual.status == "converged"
    assert "disagrees" not in found.warnings.item()
    for output in found.output.values:
        a, b = found.sel(output=output), usual.sel(output=output)
        bump_bias = 2e-3 * abs(b.estimate)
        allowed = 4 * math.hypot(a.rmse.item(), b.rmse.item()) + bump_bias
        assert abs(a.estimate - b.estimate) <= allowed, output
