"""Which options combine. Every rule that the tables alone can decide is here.

What remains depends on the equations, such as whether a last step has a density, and is found as
the kernel is built.
"""

from __future__ import annotations

from collections.abc import Iterator

from workers.errors import Refused
from workers.finance.controls import CONTROLS
from workers.finance.libor.paths import WHOLE_PERIODS
from workers.finance.models.libor import Libor
from workers.finance.payoffs.early_exercise import EarlyExercise
from workers.finance.payoffs.script import Script
from workers.finance.payoffs.swaptions import Swaptions
from workers.job import Job
from workers.schema.method import Method
from workers.solver.coupling import why_unmixed

_FOR_BUILT_IN_MODELS = (
    *("scheme", "steps", "step_length", "monitoring", "smoothing", "construction"),
    *("generator", "moment_matching", "importance_shift"),
)


def check_combinations(job: Job) -> None:
    """Raise Refused for the first options that do not go together, with the reason."""
    general = _points, _planner, _adaptive_steps, _controls, _weights, _greeks, _statistics
    for rules in (*general, _user_code, _multifidelity, _libor, _early_exercise, _script, _ladders):
        for problem in rules(job):
            raise Refused(problem)


def _points(job: Job) -> Iterator[str]:
    method = job.method
    for key in ("antithetic", "moment_matching"):
        if method.is_quasi and getattr(method, key):
            yield (
                f"method.{key} does not go with Sobol points or a lattice: they are balanced "
                "already, and moving or pairing them spoils their even spread. Remove one of the two."
            )
    if not method.is_quasi and method.construction != "bridge":
        yield (
            "method.construction makes no difference to random points. "
            'Set points = "sobol", or remove it.'
        )


def _planner(job: Job) -> Iterator[str]:
    method = job.method
    one_level = method.level is not None or method.calibration
    if method.planner == "giles2008" and (one_level or method.independent != "samples"):
        yield (
            "method.planner giles2008 is the multilevel algorithm for independent samples. Use the "
            "adaptive planner with Sobol points, moment matching, calibration or a fixed level."
        )


def _adaptive_steps(job: Job) -> Iterator[str]:
    method = job.method
    if job.user_code or isinstance(job.model, Libor):
        return
    if method.scheme != "adaptive":
        if method.step_length is not None:
            yield 'method.step_length is for paths that choose their steps. Set scheme = "adaptive".'
        return
    for key in ("points", "antithetic", "moment_matching", "importance_shift"):
        if getattr(method, key) != Method.model_fields[key].default:
            yield (
                f"method.{key} acts on a fixed number of draws, and under adaptive steps each path has "
                "its own. Remove one of the two."
            )
    if isinstance(job.payoff, EarlyExercise):
        yield (
            "an exercise policy needs one grid for all paths, so it takes no adaptive steps. Use auto."
        )


def _controls(job: Job) -> Iterator[str]:
    if not set(job.method.control_means) <= set(job.method.controls):
        yield "method.control_means names an output that is not in method.controls. List it there too."


def _weights(job: Job) -> Iterator[str]:
    method = job.method
    if not method.calibration:
        if method.weighting != "kullback_leibler":
            yield "method.weighting has no prices to match. Give method.calibration."
        return
    if method.level is None:
        yield "method.calibration weights the samples of one level. Set method.level."
    if job.keep_samples:
        yield (
            "keep_samples does not go with method.calibration: the estimate rests on weights that "
            "change with each pass, so the kept values would not give it. Remove one of the two."
        )
    if method.independent != "samples" or method.controls or method.importance_shift:
        yield (
            "method.calibration needs independent, equally likely samples, and acts as a set of "
            "controls itself. Remove Sobol points, moment matching, controls and the importance shift."
        )


def _greeks(job: Job) -> Iterator[str]:
    if (greeks := job.greeks) is None:
        return
    if greeks.smoothing_width and greeks.method not in ("auto", "pathwise", "adjoint"):
        yield "greeks.smoothing_width serves the pathwise and adjoint methods. Remove it."
    if greeks.method not in ("auto", "finite_difference"):
        if greeks.bump:
            yield "greeks.bump serves finite differences. Remove it."
        if greeks.difference != "central":
            yield "greeks.difference serves finite differences. Remove it."


def _statistics(job: Job) -> Iterator[str]:
    if job.statistics and job.method.calibration:
        yield "[statistics] take equally likely samples, which method.calibration weights. Remove one."
    if job.statistics and job.method.planner == "giles2008":
        yield "method.planner giles2008 plans for means alone. Remove it, or [statistics]."
    if job.statistics and job.method.moment_matching:
        yield (
            "method.moment_matching changes the distribution of the samples, which [statistics] "
            "describe. Remove it, or use Sobol points."
        )


def _user_code(job: Job) -> Iterator[str]:
    table, method, greeks = job.user_code, job.method, job.greeks
    if table is None:
        return
    name, levels = table.name, table.level_count
    if table.command and table.batch:
        yield f"{name}.batch serves Python {name}s: a program runs once a sample. Remove it."
    if levels is not None and (method.level or 0) >= levels:
        yield f"method.level must be below {name}.levels, {levels}, as levels count from 0."
    if levels is not None and method.planner == "giles2008":
        yield f"method.planner giles2008 chooses its own levels. Remove it, or {name}.levels."
    for key in _FOR_BUILT_IN_MODELS:
        if getattr(method, key) != Method.model_fields[key].default:
            yield f"method.{key} acts on built-in models, not on a [{name}]. Remove it."
    if job.sampler and table.command and (method.antithetic or method.is_quasi):
        yield (
            "a program draws its own numbers from a seed, so they cannot be antithetic or "
            "Sobol points. Let it take them as the inputs of a [solver]."
        )
    if table.on_failure == "skip" and (method.is_quasi or method.calibration):
        yield f"{name}.on_failure skip would leave holes in Sobol points or weights. Use stop."
    if greeks and (greeks.method not in ("auto", "finite_difference") or greeks.smoothing_width):
        yield f"only finite differences can differentiate a [{name}]. Use greeks.method auto."


def _multifidelity(job: Job) -> Iterator[str]:
    if job.method.estimator != "multifidelity":
        return
    if not job.solver:
        yield "method.estimator multifidelity must choose which levels to call, so it needs a [solver]."
    elif reason := why_unmixed(job.solver, job.method):
        yield f"method.estimator multifidelity {reason}"
    if job.keep_samples:
        yield (
            "keep_samples keeps fine and coarse by level, and most samples of the multifidelity "
            "estimator are no such pair. Remove it, or use method.estimator auto."
        )


def _libor(job: Job) -> Iterator[str]:
    def needless(option: str, reason: str) -> str:
        return f"{option} does not apply to a libor model: {reason}. Remove it."

    method = job.method
    if not isinstance(job.model, Libor):
        if isinstance(job.payoff, Swaptions):
            yield 'payoff.kind swaptions needs forward rates. Use model.kind = "libor".'
        return
    if not isinstance(job.payoff, Swaptions):
        yield 'a libor model has rates and no asset. Use payoff.kind = "swaptions".'
    if method.scheme not in ("auto", "log_euler"):
        yield needless("method.scheme", "its one scheme is log_euler")
    if method.monitoring != "bridge":
        yield needless("method.monitoring", "nothing is watched between dates")
    if method.smoothing not in ("auto", "none"):
        yield needless("method.smoothing", "a swaption has no jump")
    if job.greeks and job.greeks.smoothing_width:
        yield needless(
            "greeks.smoothing_width",
            "first derivatives need no smoothing, and gamma is a finite difference",
        )
    for name in method.controls:
        if name in CONTROLS:
            yield needless(f"method.controls: {name}", "it is written on an asset")
    for key in WHOLE_PERIODS:
        if key in job.problem.differentiated:
            yield needless(
                "greeks.outputs: " + ("theta" if key == "payoff.maturity" else key),
                "the maturity and the lengths are whole numbers of periods, so none can move a little",
            )


def _early_exercise(job: Job) -> Iterator[str]:
    payoff, method, greeks = job.payoff, job.method, job.greeks
    if not isinstance(payoff, EarlyExercise):
        return

    def needless(option: str, reason: str) -> str:
        return f"{option} does not apply to {payoff.described_as}: {reason}. Remove it."

    if method.monitoring != "bridge":
        yield needless("method.monitoring", "exercise happens at the grid's points")
    if method.smoothing not in ("auto", "none"):
        yield needless("method.smoothing", "the last step has no jump")
    if greeks and greeks.smoothing_width:
        yield needless("greeks.smoothing_width", "Greeks are finite differences")
    if greeks and payoff.upper_bound:
        yield (
            "payoff.upper_bound does not go with [greeks]: the derivative of a bound bounds nothing. "
            "Ask for them in separate campaigns."
        )


def _script(job: Job) -> Iterator[str]:
    if isinstance(job.payoff, Script) and job.greeks and job.greeks.smoothing_width:
        yield (
            "greeks.smoothing_width does not apply to a script: it would blur what the script "
            "remembers, and its Greeks allow for conditions without it. Remove it."
        )


def _ladders(job: Job) -> Iterator[str]:
    for key in job.payoff.ladders if job.payoff else ():
        remedy = f'Give one number, and the list as "{key}" in [sweep].'
        if isinstance(job.payoff, EarlyExercise):
            yield f"{key} cannot be a ladder here: each strike needs its own exercise policy. {remedy}"
        if job.method.calibration:
            yield f"{key} cannot be a ladder: method.calibration weights single numbers. {remedy}"
