"""Prices from characteristic functions, for models with jumps."""

import numpy as np
from scipy import integrate


def exponent(model, u):
    """log E exp(i u X), for a year's change X in the log spot of a Lévy model, without its drift."""
    if model["kind"] == "nig":
        alpha, beta = model["tail"], model["skew"]
        return model["scale"] * (np.sqrt(alpha**2 - beta**2) - np.sqrt(alpha**2 - (beta + 1j * u) ** 2))
    if model["kind"] == "kou":
        p, up, down = model["up_probability"], model["up_decay"], model["down_decay"]
        jump = p * up / (up - 1j * u) + (1 - p) * down / (down + 1j * u)
    else:
        jump = np.exp(1j * u * model["jump_mean"] - (u * model["jump_std"]) ** 2 / 2)
    return -((model["volatility"] * u) ** 2) / 2 + model["jump_rate"] * (jump - 1)


def characteristic(model, u, time):
    drift = model["rate"] - model.get("dividend", 0) - exponent(model, -1j)
    return np.exp(time * (1j * u * drift + exponent(model, u)))


def call(model, strike, time):
    """By Lewis's integral."""
    k = np.log(model["spot"] / strike)
    area = integrate.quad(
        lambda u: (np.exp(1j * u * k) * characteristic(model, u - 0.5j, time)).real / (u * u + 0.25),
        0,
        np.inf,
        limit=500,
    )[0]
    forward = model["spot"] * np.exp(-model.get("dividend", 0) * time)
    return forward - np.sqrt(model["spot"] * strike) * np.exp(-model["rate"] * time) * area / np.pi


def bermudan_put(model, strike, time, dates, nodes=2**14):
    """By convolution on a grid."""
    x = (np.arange(nodes) - nodes // 2) * 12 / nodes
    exercise = np.maximum(strike - model["spot"] * np.exp(x), 0)
    step = characteristic(model, 2 * np.pi * np.fft.fftfreq(nodes, 12 / nodes), time / dates)
    value = exercise
    for _ in range(dates):
        held = np.fft.ifft(np.fft.fft(value) * step).real * np.exp(-model["rate"] * time / dates)
        value = np.maximum(held, exercise)
    return held[nodes // 2]
