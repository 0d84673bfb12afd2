"""Prices on curves, dividends and local volatility by finite differences, and some surfaces."""

import numpy as np
from scipy.linalg import solve_banded

GRID = {
    "times": [0.4, 1, 3],
    "spots": [60, 80, 100, 120, 160],
    "local": [
        [0.42, 0.31, 0.22, 0.18, 0.2],
        [0.36, 0.29, 0.23, 0.19, 0.18],
        [0.33, 0.28, 0.24, 0.2, 0.18],
    ],
}
LOCAL = {"kind": "local_volatility", "spot": 100, "rate": 0.03, "dividend": 0.01, "volatility": GRID}
FLAT = {"kind": "gbm", "spot": 100, "rate": 0.03, "dividend": 0.01, "volatility": 0.25}
RATES = {"times": [0.3, 0.9, 2], "zero": [0.02, 0.03, 0.035]}
VOLATILITIES = {"times": [0.3, 0.9, 2], "implied": [0.3, 0.24, 0.22]}

AUTOCALL = {
    "kind": "script",
    "maturity": 3,
    "parameters": {"coupon": 0.08, "trigger": 100},
    "events": [
        {"times": 3, "script": "if S >= trigger:\n    pay(1 + coupon * t)\n    stop()"},
        {"times": [3], "script": "pay(1 if S >= 60 else S / 100)"},
    ],
}


def autocall_events(coupon=0.08, level=100):
    def call(t):
        return lambda s, later: np.where(s >= level, 1 + coupon * t, later)

    return {1: call(1), 2: call(2), 3: lambda s, _: call(3)(s, np.where(s >= 60, 1, s / 100))}


def smile(times, strikes, rate=0.02):
    """Gatheral and Jacquier's SSVI, with an equity index's skew. It is free of arbitrage."""
    t = np.array(times)[:, None]
    variance = (0.04 + 0.01 * np.exp(-2 * t)) * t
    x = 1.1 / np.sqrt(variance * (1 + variance)) * (np.log(np.array(strikes) / 100) - rate * t)
    implied = np.sqrt(variance / 2 * (1 - 0.7 * x + np.sqrt((x - 0.7) ** 2 + 0.51)) / t)
    return {"times": list(times), "strikes": list(strikes), "implied": implied.round(4).tolist()}


def _row(table, t):
    return min(np.searchsorted(table["times"], t), len(table["times"]) - 1)


def forward(curve, t):
    """A rate, or the square of a volatility, at a time between its pillars."""
    if not isinstance(curve, dict):
        return curve
    (form,) = curve.keys() - {"times"}
    times, values = np.array(curve["times"]), np.array(curve[form])
    if form == "forward":
        return values[_row(curve, t)]
    integrals = {"zero": values * times, "implied": values**2 * times}.get(form)
    integrals = -np.log(values) if integrals is None else integrals
    return (np.diff(integrals, prepend=0) / np.diff(times, prepend=0))[_row(curve, t)]


def _variance(volatility, t, s):
    if not isinstance(volatility, dict):
        return volatility**2 + 0 * s
    if "local" in volatility:
        return np.interp(s, volatility["spots"], volatility["local"][_row(volatility, t)]) ** 2
    return forward(volatility, t) ** (2 if "forward" in volatility else 1) + 0 * s


def backward(model, events, between=None, nodes=1500, steps_a_year=300):
    """Price, delta and gamma. `events` maps a time to the value before it, from spots and that after.

    `between` does the same after every step. Values may have a column for each state of a contract.
    """
    dx = 3 / nodes
    x = np.log(model["spot"]) + dx * np.arange(-nodes, nodes + 1)
    s, values = np.exp(x), np.zeros((len(x), 1))
    tables = [own for own in model.values() if isinstance(own, dict)]
    cash = dict(zip(*model.get("cash_dividends", {"times": [], "amounts": []}).values(), strict=True))
    times = sorted({0, *events, *(t for own in tables for t in own["times"] if t < max(events))})
    for start, end in zip(times[-2::-1], times[::-1], strict=False):
        if end in events:  # a jump is averaged over its cell
            cell = [s[:, None] * np.exp(dx * u) for u in (np.arange(200) - 99.5) / 200]
            values = sum(events[end](own, values) for own in cell) / len(cell)
        if end in cash:
            values = np.stack([np.interp(s - cash[end], s, own) for own in values.T], axis=1)
        middle, count = (start + end) / 2, max(int((end - start) * steps_a_year), 8)
        rate, variance = forward(model["rate"], middle), _variance(model["volatility"], middle, s)
        drift = rate - forward(model.get("dividend", 0), middle) - variance / 2
        below, above = (variance / dx**2 / 2 + sign * drift / dx / 2 for sign in (-1, 1))
        below[[0, -1]] = above[[0, -1]] = 0
        h = (1 - 0.5**0.5) * (end - start) / count
        bands = np.stack(
            [np.roll(-h * above, 1), 1 + h * (below + above + rate), np.roll(-h * below, -1)]
        )
        for _ in range(count):  # two implicit stages, of second order
            values = between(s[:, None], values) if between else values
            first = solve_banded((1, 1), bands, values)
            values = solve_banded((1, 1), bands, values + (first - values) * (1 + 2**0.5))
    low, here, high = values[nodes - 1 : nodes + 2, 0]
    slope = (high - low) / (2 * dx)
    return here, slope / s[nodes], ((high - 2 * here + low) / dx**2 - slope) / s[nodes] ** 2


def slope(price, size=1e-3):
    """The derivative at 0 of a function of a shift."""
    return (price(size) - price(-size)) / (2 * size)


def shifted(table, key, size, at=None):
    """Market data with all its entries moved, or the one at that index."""
    values = np.array(table[key], float)
    values[... if at is None else at] += size
    return table | {key: values.tolist()}
