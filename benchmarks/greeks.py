"""Sensitivities by adjoint, over the price alone"""

import tomllib

from benchmarks.kernels import ROOT
from benchmarks.support import CALL, GBM, MILSTEIN, best, header, kernel, row


def main() -> None:
    libor = tomllib.loads((ROOT / "examples/libor.toml").read_text())
    libor = {"model": libor["model"], "payoff": libor["payoff"]}
    basket = {
        "model": GBM | {"spot": [100] * 10, "volatility": [0.2] * 10, "correlation": 0.5},
        "payoff": CALL | {"on": "basket", "weights": [0.1] * 10},
    }
    header("deltas and vegas of", "level", "ratio")
    for name, tables, level, samples in (
        ("LIBOR, 160", libor, 0, 2**13),
        ("LIBOR, 160", libor, 2, 2**11),
        ("a basket of 10, exact", basket, 0, 2**20),
        ("a basket of 10, Milstein", basket | {"method": MILSTEIN}, 0, 2**20),
        ("a basket of 10, Milstein", basket | {"method": MILSTEIN}, 6, 2**14),
    ):
        greeks = {"outputs": ["delta", "vega"], "method": "adjoint"}
        t = best(
            {
                "price": kernel(level, samples, **tables),
                "all": kernel(level, samples, greeks=greeks, **tables),
            }
        )
        row(name, level, t["all"] / t["price"])
