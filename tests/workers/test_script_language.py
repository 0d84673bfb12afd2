"""Drawn scripts give what Python gives on the same paths, and drawn text is read or clearly refused."""

import math
import random
import re

import numpy as np
import pytest

from tests.support import GBM, sampler_of
from workers.compiler.symbolic.program import Channel
from workers.errors import Refused

MODEL = GBM | {"spot": [100, 90], "volatility": [0.2, 0.3], "correlation": 0}
STATE = {"a": 0.0, "b": 1.0}


class Writer:
    """Draws valid scripts."""

    def __init__(self, seed):
        self.rng = random.Random(seed)

    def value(self, names, depth):
        pick = self.rng.choice
        if depth == 0:
            return pick([*names, *names, "S1 / 100", "S2 / 100", "t", "k", "0", "1", "0.5", "2"])
        x, y = (self.value(names, depth - 1) for _ in range(2))
        test = self.condition(names, depth - 1)
        forms = [f"({x} {op} {y})" for op in "+-*"] + [f"max({x}, {y})", f"min({x}, {y})", f"-{x}"]
        guarded = f"(log({x}) if {x} > 0.0123 else 0)", f"({y} / ({x}) if abs({x}) > 0.0123 else 1)"
        return pick(
            [*forms, *guarded, f"({x} if {test} else {y})", f"(1 if {test} else 0)", f"tanh({x})"]
        )

    def condition(self, names, depth):
        pick, x = self.rng.choice, self.value(names, depth)
        if depth == 0 or self.rng.random() < 0.4:
            level = f"{self.rng.uniform(0.6, 1.3):.5f}"
            return pick(
                [f"{x} > {level}", f"{x} <= {level}", f"0.1234 < {x} < {level}", "t == 0.5", "k != 2"]
            )
        p, q = (self.condition(names, depth - 1) for _ in range(2))
        return pick([f"({p} and {q})", f"({p} or {q})", f"not ({p})"])

    def block(self, names, depth):
        lines, names = [], list(names)
        for _ in range(self.rng.randint(1, 3)):
            kind, value = self.rng.random(), self.value(names, self.rng.randint(0, 2))
            if kind < 0.35 and depth:
                for word in ["if", *self.rng.choice([[], ["else"], ["elif"], ["elif", "else"]])]:
                    lines.append("else:" if word == "else" else f"{word} {self.condition(names, 1)}:")
                    inner = self.block(names, depth - 1) + ["stop()"] * (self.rng.random() < 0.2)
                    lines += ["    " + line for line in inner]
            elif kind < 0.7:
                name = self.rng.choice("abc")
                sign = self.rng.choice(["=", "+=", "-="]) if name in names else "="
                lines.append(f"{name} {sign} tanh({value})")
                names.append(name)
            else:
                lines.append(self.rng.choice([f"pay({value})", f'pay({value}, "other")']))
        return lines

    def payoff(self):
        dates = [2, 4, [0, 0.5], [0.25, 1], [0.3], [1]]
        events = [
            {"times": self.rng.choice(dates), "script": "\n".join(self.block(STATE, 2))}
            for _ in range(self.rng.randint(1, 3))
        ]
        last = {"times": [1], "script": 'pay(a)\npay(b, "other")'}
        return {
            "kind": "script",
            "maturity": 1,
            "parameters": {"k": 0.7},
            "state": STATE,
            "events": [*events, last],
        }


class Stop(Exception):
    pass


def interpreted(payoff, spots):
    """What Python itself pays, given the spots at each time."""
    paid, state = {"price": 0.0, "other": 0.0}, dict(STATE)

    def stop():
        raise Stop

    for t, (s1, s2) in spots.items():

        def pay(amount, output="price", t=t):
            paid[output] += amount * math.exp(-0.05 * t)

        for event in payoff["events"]:
            times = event["times"]
            if t in (times if isinstance(times, list) else np.arange(1, times + 1) / times):
                names = {
                    "S1": s1,
                    "S2": s2,
                    "t": t,
                    "k": 0.7,
                    "log": math.log,
                    "tanh": math.tanh,
                    **state,
                }
                try:
                    exec(event["script"], {"pay": pay, "stop": stop}, names)
                except Stop:
                    return paid
                state = {name: names[name] for name in STATE}
    return paid


@pytest.mark.parametrize(
    "seed", [*range(40), *(pytest.param(i, marks=pytest.mark.study) for i in range(40, 500))]
)
def test_the_kernel_pays_what_python_pays(seed):
    payoff, level = Writer(seed).payoff(), seed % 2
    sampler = sampler_of(model=MODEL, payoff=payoff, method={"steps": 3})
    pipeline = sampler.level(level)
    values = pipeline.finite_values(range(1))
    times = sampler._setup.paths.tables(level)["time"]
    spots = []
    for i, (spot, sigma) in enumerate(zip(MODEL["spot"], MODEL["volatility"], strict=True)):
        z = pipeline.draws.get(Channel("brownian", i), np.zeros((len(times) - 1, pipeline.block)))
        w = np.cumsum(np.sqrt(np.diff(times))[:, None] * z, axis=0)
        later = spot * np.exp((0.05 - sigma**2 / 2) * times[1:, None] + sigma * w)
        spots.append(np.vstack([np.full(pipeline.block, spot), later]))
    for sample in range(pipeline.block):
        path = {t: (spots[0][i, sample], spots[1][i, sample]) for i, t in enumerate(times.tolist())}
        for output, paid in interpreted(payoff, path).items():
            assert values[output][: level + 1, sample] == pytest.approx(paid, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_the_adjoint_of_a_drawn_script_is_its_tangent(seed):
    """A NaN on a branch that is not taken must reach neither."""
    tables = {"model": MODEL, "payoff": Writer(100 + seed).payoff(), "method": {"steps": 3}}
    outputs = ["vega", "rho"]
    found = []
    for method in ("pathwise", "adjoint"):
        greeks = {"outputs": outputs, "method": method}
        found.append(sampler_of(**tables, greeks=greeks).values(0, 0, 1))
    for name, values in found[0].items():
        np.testing.assert_allclose(found[1][name], values, rtol=1e-7, atol=1e-9)


PIECES = [
    *[
        "if",
        "elif",
        "else",
        "and",
        "or",
        "not",
        "pay",
        "stop",
        "min",
        "log",
        "maximum",
        "a",
        "S1",
        "t",
        "lambda",
        "while",
        "import",
        "None",
        "True",
    ],
    *[
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
        ":",
        ",",
        ".",
        ";",
        "=",
        "==",
        "!=",
        "+=",
        "**",
        "//",
        "%",
        "@",
        "<",
        ">=",
        "-",
        "#",
        "'",
        '"',
        "\\",
        "1e999",
        "0x1f",
        "1j",
        "07",
        "...",
        "é",
        "\u2212",
    ],
    *(
        "\n",
        "\n    ",
        "\t",
        " ",
        "\r",
        "\f",
        "\0",
        "\ud800",
        "(" * 300,
        "-" * 3000,
        "9" * 5000,
        "not " * 400,
    ),
]


def test_drawn_text_is_read_or_refused_with_its_line_and_column():
    rng, read = random.Random(0), 0
    for seed in range(1500):
        tokens = re.findall(r"\w+|\s+|.", "\n".join(Writer(seed).block(STATE, 1)))
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(tokens) + 1)
            tokens[at : at + rng.randint(0, 1)] = rng.choice([[], [rng.choice(PIECES)]])
        events = [{"times": 2, "script": "".join(tokens)}, {"times": 1, "script": "pay(a)"}]
        payoff = {
            "kind": "script",
            "maturity": 1,
            "parameters": {"k": 1},
            "state": STATE,
            "events": events,
        }
        try:
            sampler_of(model=MODEL, payoff=payoff)
            read += 1
        except Refused as refusal:
            assert re.match(
                r"payoff.events\[0\].script, line \d+, column \d+.*\.$", str(refusal).replace("?", ".")
            )
    assert 100 < read < 1000
