"""Elementary functions from arithmetic alone.

A call to the C library would not vectorise, and its last bit would depend on the machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from workers.compiler.native import coefficients
from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr, equal, node, select

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)
# Each of these is the nearest double, then what it leaves over.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_PI = (math.pi, 1.2246467991473532e-16)


def bits(x: Expr) -> Expr:
    return node("bits", "int", x)


def from_bits(x: Expr) -> Expr:
    return node("from_bits", "float", x)


def whole_number(x: Expr) -> Expr:
    """A whole number from 0 to 2^32 as an integer. Many processors cannot convert vectors to them."""
    return bits(ex.frozen(x) + _ROUNDER) & (2**32 - 1)


def polynomial(highest_first: Sequence[float], x: Expr) -> Expr:
    value = ex.constant(highest_first[0])
    for coefficient in highest_first[1:]:
        value = value * x + coefficient
    return value


def _unfused(x: Expr) -> Expr:
    """Keeps a product that the caller wrote from fusing with a sum in here."""
    return ex.frozen(x)


def _exp(x: Expr) -> Expr:
    """exp(x), which underflows to 0 below -708 and overflows above 709."""
    shifted = x * 1.4426950408889634 + _ROUNDER
    k = shifted - _ROUNDER
    r = _unfused(x) - k * _LN2[0] - k * _LN2[1]
    scale = from_bits((bits(shifted) << 52) + (1023 << 52))
    value = (polynomial(coefficients.EXP, r) * r + 1) * scale
    return select(x < -708, 0, select(x > 709, math.inf, value))


def split_log(x: Expr) -> tuple[Expr, Expr]:
    """k and s such that log(x) = k log(2) + 2 atanh(s), with |s| < 0.172, for a normal positive x."""
    shifted = bits(x) + (0x3FF0000000000000 - _ROOT_HALF)
    mantissa = from_bits((shifted & (2**52 - 1)) + _ROOT_HALF)
    exponent = from_bits((shifted >> 52) | 0x4330000000000000) - (2.0**52 + 1023)
    return exponent, (mantissa - 1) / (mantissa + 1)


def log_of_positive(x: Expr, series: Sequence[float] = coefficients.LOG) -> Expr:
    k, s = split_log(x)
    return polynomial(series, s * s) * s + k * _LN2[0]


def _log(x: Expr) -> Expr:
    """log(x), where subnormal numbers count as zero."""
    value = select(x < math.inf, log_of_positive(x), x)
    return select(x < 2.0**-1022, select(x < 0, math.nan, -math.inf), value)


def _sine(x: Expr, half_turns: float) -> Expr:
    """sin(x + pi * half_turns)."""
    shifted = (x * (1 / math.pi) + half_turns) + _ROUNDER
    k = shifted - _ROUNDER - half_turns
    r = _unfused(x) - k * _PI[0] - k * _PI[1]
    value = from_bits(bits(polynomial(coefficients.SINE, r * r) * r) ^ (bits(shifted) << 63))
    return select(abs(x) < 2.0**50, value, math.nan)


def _tanh(x: Expr) -> Expr:
    r = -2 * abs(x)
    expm1 = select(r > -0.347, polynomial(coefficients.EXP, r) * r, ex.exp(r) - 1)
    size = -expm1 / (expm1 + 2)
    return select(x < 0, -size, size)


def _normal_cdf(x: Expr) -> Expr:
    size = ex.minimum(abs(x), 40)
    inverse = 1 / (size + 4)
    ratio = polynomial(coefficients.NORMAL_TAIL, (size - 4) * inverse) * inverse
    tail = ratio * ex.exp(-0.5 * size * size)
    return select(x > 0, 1 - tail, tail)


def _power(x: Expr, y: Expr) -> Expr:
    size = select(equal(y, 0), 1, ex.exp(y * ex.log(abs(x))))
    shifted = _unfused(y) + _ROUNDER
    signed = from_bits(bits(size) ^ (bits(shifted) << 63))
    return select(x < 0, select(equal(shifted - _ROUNDER, y), signed, math.nan), size)


def _or_nan(x: Expr, value: Expr) -> Expr:
    """Return `value`, or NaN where `x` is NaN."""
    return value if x.op == "constant" else select(equal(x, x), value, x)


EXPANSIONS: dict[str, Callable[..., Expr]] = {
    "exp": _exp,
    "log": _log,
    "sin": lambda x: _sine(x, 0.0),
    "cos": lambda x: _sine(x, 0.5),
    "tanh": _tanh,
    "normal_cdf": _normal_cdf,
    "power": _power,
    "max": lambda a, b: _or_nan(b, select(a < b, b, a)),
    "min": lambda a, b: _or_nan(b, select(b < a, b, a)),
    "switch": lambda x, a, b: _or_nan(x, select(x > 0, a, b)),
    "frozen": lambda x: x,
    "seldom": lambda condition: condition,
}
