"""Lévy areas, adaptive steps, exits, jumps and lattices"""

import functools
import warnings
from typing import Any

import numpy as np

import campaign
from benchmarks import equation_loops as loops
from benchmarks.support import ASIAN, CALL, GBM, HESTON, best, header, kernel, row

STEPS, SAMPLES = 64, 2**14
NUMPY_BATCH = 2**12
"""Small enough for the cache, which suits NumPy best."""
AREAS, ADAPTIVE = {"scheme": "milstein_areas"}, {"scheme": "adaptive"}
JUMPS = {"jump_rate": 1, "jump_mean": -0.1, "jump_std": 0.2}


def sde(
    initial: dict[str, float], diffusion: list[list[str]], drift: str = "0", **keys: Any
) -> dict[str, Any]:
    rows = dict(zip(initial, diffusion, strict=True))
    return {
        "kind": "sde",
        "initial": initial,
        "drift": dict.fromkeys(initial, drift),
        "diffusion": rows,
    } | keys


def formula(value: str, **keys: Any) -> dict[str, Any]:
    return {"kind": "formula", "maturity": 1, "value": value} | keys


CLARK_CAMERON = sde({"X": 0, "Y": 0}, [["1", "0"], ["0", "X"]])
SPIRAL = sde({"X": 0, "Y": 0}, [["1", "Y"], ["-X", "1"]])
SPACE = sde({"X": 0, "Y": 0, "Z": 0}, np.eye(3).astype(str).tolist())
CUBE = formula("t", until="max(abs(X), abs(Y), abs(Z)) > 1")
KOU = GBM | {
    "kind": "kou",
    "volatility": 0.16,
    "jump_rate": 1,
    "up_probability": 0.4,
    "up_decay": 10,
    "down_decay": 5,
}
NIG = {"kind": "nig", "spot": 100, "rate": 0.05, "tail": 15, "skew": -5, "scale": 0.5}
OWN_JUMPS = sde(
    {"S": 100},
    [["0.2 * S"]],
    "0.127 * S",
    jumps=[{"rate": 1, "size": {"S": "S * (exp(-0.1 + 0.2 * normal) - 1)"}}],
)


def quartic(start: float) -> dict[str, Any]:
    return sde({"X": start}, [["1"]], "-X - X**3")


def kernels() -> None:
    plain = {"monitoring": "plain"}
    cases = [
        ("areas, a digital", loops.area_digital, CLARK_CAMERON, formula("Y > 0.5"), AREAS),
        ("adaptive steps", loops.adaptive_quartic, quartic(0), formula("abs(X)"), ADAPTIVE),
        ("the exit from a cube", loops.cube_exit, SPACE, CUBE, {}),
        ("a user's jumps, a call", loops.own_jumps_call, OWN_JUMPS, CALL, {}),
        ("Bates, a call", loops.bates_call, HESTON | {"kind": "bates"} | JUMPS, CALL, {}),
        ("NIG, an Asian", loops.nig_asian, NIG, ASIAN, plain),
        ("lattice, an Asian", loops.lattice_asian, GBM, ASIAN, plain | {"points": "lattice"}),
    ]
    rng = np.random.default_rng(0)
    header("level 6", "ours, µs a sample", "NumPy", "ratio")
    work = {
        name: (loop, kernel(6, SAMPLES, model=model, payoff=payoff, method=method | {"steps": 1}))
        for name, loop, model, payoff, method in cases
    }
    work["Kou, 64 fixings"] = (
        loops.kou_fixings,
        kernel(0, SAMPLES, model=KOU, payoff=ASIAN | {"fixings": STEPS}),
    )
    for name, (loop, ours) in work.items():
        batch = functools.partial(loop, rng, NUMPY_BATCH, STEPS)
        t = best({"ours": ours, "numpy": batch}, rounds=5)
        own, theirs = 1e6 * t["ours"] / SAMPLES, 1e6 * t["numpy"] / NUMPY_BATCH
        row(name, own, theirs, theirs / own)


def sampled(model: Any, payoff: Any, rmse: float, method: dict[str, Any], limit: float = 60) -> Any:
    """A run on one core.

    If it runs out of time, its `seconds` and `cost` are scaled up to the target.
    """
    tables = {
        "model": model,
        "payoff": payoff,
        "rmse": rmse,
        "method": method,
        "budget": {"max_time": limit},
    }
    with warnings.catch_warnings(action="ignore"):
        ds = campaign.run(tables, workers=1).squeeze("output")
    shortfall = np.fmax(ds.rmse / rmse, 1) ** 2
    return ds.assign(seconds=ds.seconds * shortfall, cost=ds.cost * shortfall)


def gains() -> None:
    uniform = [
        {"scheme": "auto"},
        *({"scheme": "implicit_euler", "steps": steps} for steps in (1, 256)),
    ]
    cases = [
        ("areas: Clark-Cameron digital", CLARK_CAMERON, formula("Y > 0.5"), 2e-4, AREAS, [{}]),
        ("areas: barrier on a spiral", SPIRAL, formula("maximum(X) < 0.7"), 5e-4, AREAS, [{}]),
        (
            "adaptive: integral of X^2, from 100",
            quartic(100),
            formula("integral(X**2)"),
            2e-3,
            ADAPTIVE,
            uniform,
        ),
        (
            "adaptive: |X| at the end, from 100",
            quartic(100),
            formula("abs(X)"),
            1e-3,
            ADAPTIVE,
            uniform[1:],
        ),
        (
            "adaptive: |X| at the end, from 0",
            quartic(0),
            formula("abs(X)"),
            2e-4,
            ADAPTIVE,
            uniform[:2],
        ),
        ("adaptive: exit from a cube", SPACE, CUBE, 1e-3, ADAPTIVE, [{}]),
        ("lattice, over random: Asian call", GBM, ASIAN, 5e-4, {"points": "lattice"}, [{}]),
        (
            "lattice, over Sobol: Asian call",
            GBM,
            ASIAN,
            5e-5,
            {"points": "lattice"},
            [{"points": "sobol"}],
        ),
    ]
    print()
    header("problem", "rmse", "seconds", "the best other", "gain in time", "in cost")
    for name, model, payoff, rmse, method, others in cases:
        own = sampled(model, payoff, rmse, method)
        other = min(
            (sampled(model, payoff, rmse, x, 10) for x in others), key=lambda ds: ds.seconds.item()
        )
        ratios = (other[key].item() / own[key].item() for key in ("seconds", "cost"))
        row(name, rmse, own.seconds.item(), other.seconds.item(), *ratios)


def main() -> None:
    kernels()
    gains()
