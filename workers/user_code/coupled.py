"""The contract of a [sampler]: the user's code draws its own input, and answers fine and coarse."""

from __future__ import annotations

import contextlib
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from workers.errors import Refused
from workers.sampling.sampler import Profile
from workers.schema.method import Method
from workers.streams.address import Purpose, Stream
from workers.user_code import answers
from workers.user_code.errors import BadResult
from workers.user_code.outputs import sketch
from workers.user_code.program import ExternalProgram
from workers.user_code.rng import Antithetic, Sobol, SobolPoints, is_untouched, philox
from workers.user_code.source import Callee
from workers.user_code.table import SamplerTable

_WATCHED_CALLS = 64
"""How many of a request's calls are checked for use of `rng`. All would slow the cheapest samplers."""
_MAY_BE_A_SOLVER = "If it is a plain solver, which takes its inputs by name, describe it in [solver]."


@dataclass(frozen=True)
class OwnCoupling:
    """The coupling that a [sampler] does itself."""

    table: SamplerTable
    seed: int
    method: Method

    def profile(self, usual: Profile) -> Profile:
        table = self.table
        ours = ["level", "seed"] if table.command else ["level", "rng"]
        if table.batch:
            ours.append("n")
        if table.command and table.cores is not None:
            ours.append("cores")
        for key, given in (("parameters", table.parameters), ("settings", table.settings)):
            for name in ours:
                if name in given:
                    raise Refused(f"sampler.{key}.{name} hides the sampler's own {name}. Rename it.")
        return usual

    def contract(self, level: int, purpose: Purpose, block: int) -> _Contract:
        return _Contract(
            Stream(self.seed, level, purpose, points=self.method.points),
            block if self.table.batch else None,
            self.method.is_coupled(level),
            self.method.is_quasi,
        )

    def describe(self, level: int, sample: int, block: int) -> str:
        return ""


@dataclass(frozen=True)
class _Contract:
    stream: Stream
    batch: int | None
    coupled: bool
    sobol: bool
    table = "sampler"

    @property
    def sides(self) -> Sequence[str]:
        return ("fine", "coarse") if self.coupled else ("fine",)

    def source(self, callee: Callee) -> _Source:
        if isinstance(callee, ExternalProgram):
            may_miss_seed = not any("{seed}" in word for word in callee.command)
            return _Source(self, _ProgramAsFunction(callee, self.coupled), may_miss_seed)
        assert callee is not None
        return _Source(self, callee, strays=False)


class _Source:
    def __init__(self, contract: _Contract, function: Callable[..., Any], strays: bool) -> None:
        self._contract, self._function, self.strays = contract, function, strays
        quasi = contract.sobol and contract.stream.purpose == Purpose.SAMPLES
        self._points = SobolPoints(contract.stream, contract.batch or 1) if quasi else None
        self._calls = 0

    def answers(self, first: int, parameters: Mapping[str, Any], mirrored: bool) -> Sequence[Any]:
        stream, batch = self._contract.stream, self._contract.batch
        bits = philox(stream, first)
        rng = (
            Sobol(bits, self._points, first, batch)
            if self._points
            else (Antithetic if mirrored else np.random.Generator)(bits)
        )
        try:
            answer = self._function(stream.level, rng, *([batch] if batch else []), **parameters)
        except TypeError as error:
            if not _names_rng(self._function):
                error.add_note(_MAY_BE_A_SOLVER)
            raise
        self._calls += 1
        if self._calls <= _WATCHED_CALLS and is_untouched(bits):
            self.strays = True
        if not (isinstance(answer, tuple | list) or np.ndim(answer)) or len(answer) != 2:
            advice = "" if _names_rng(self._function) else f" {_MAY_BE_A_SOLVER}"
            raise BadResult(
                f"the sampler returned {sketch(answer)}. It must return fine, coarse.{advice}"
            )
        return (answer[0], answer[1]) if self._contract.coupled else (answer[0],)

    def inputs(self, start: int, stop: int) -> list[np.ndarray]:
        return []


def _names_rng(function: Callable[..., Any]) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        return "rng" in inspect.signature(function).parameters
    return True


@dataclass(frozen=True)
class _ProgramAsFunction:
    """Wraps a program so that it is called like a Python sampler."""

    program: ExternalProgram
    coupled: bool

    def __call__(self, level: int, rng: np.random.Generator, /, **parameters: Any) -> Any:
        seed = int(rng.bit_generator.random_raw()) >> 11  # 53 bits survive any JSON parser
        request = json.dumps({"level": level, "seed": seed, "parameters": parameters})
        line = self.program.ask(request, seed, {"level": level, "seed": seed} | parameters)
        rest = answers.without_seed(line, seed)  # as a program that can also be persistent prints it
        fine, coarse = answers.read_answer(
            rest if rest and answers.is_pair(rest) else line, self.coupled
        )
        files = self.program.runner.files
        return files.filled(fine), files.filled(coarse) if self.coupled else None
