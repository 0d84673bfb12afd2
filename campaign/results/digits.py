"""Numbers as text, with only the digits that their errors justify."""

from __future__ import annotations

import math

_MOST_DIGITS = 12


def short(x: float | None, digits: int = 2) -> str:
    if x is None or math.isnan(x):
        return "-"
    rounded = float(f"{x:.{digits}g}")
    if 1e-4 <= abs(rounded) < 1e5 or not rounded or math.isinf(x):
        return f"{rounded:g}"
    return _tidy(f"{x:.{digits - 1}e}")


def _tidy(text: str) -> str:
    mantissa, exponent = text.split("e")
    return f"{mantissa}e{int(exponent)}"


def measured(value: float, error: float) -> str:
    """Down to the second digit of the error."""
    if not math.isfinite(value) or math.isnan(error):
        return short(value, 3)
    size = math.floor(math.log10(abs(value))) if value else None
    if not error:
        return f"{value:.{_MOST_DIGITS}g}"
    last = math.floor(math.log10(float(f"{error:.2g}"))) - 1
    last = last if size is None else max(last, size - _MOST_DIGITS + 1)
    if size is not None and size >= last and (size < -4 or last > 3):
        return _tidy(f"{value:.{size - last}e}")
    return (
        f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
        if last > -9
        else f"{round(value, -last) + 0.0:.{_MOST_DIGITS}g}"
    )


def duration(seconds: float | None) -> str:
    if seconds is None or not math.isfinite(seconds):
        return "unknown"
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{short(seconds / length)} {unit}"
    return f"{short(seconds) if seconds < 1 else round(seconds)} s"
