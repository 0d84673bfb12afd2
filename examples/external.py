"""A program that knows nothing of campaigns: it reads a request, and prints two numbers.

It stands for a solver in any language. Euler steps of dX = -decay X dt + dW from X = 1 give X(1)^2,
on a fine and a coarse grid that share one Brownian path.
"""

import json
import random
import sys

request = json.load(sys.stdin)
level, decay = request["level"], request["parameters"]["decay"]
generator = random.Random(request["seed"])


def solve(increments):
    x = 1.0
    for dw in increments:
        x += -decay * x / len(increments) + dw
    return x * x


steps = 4 * 2**level
fine = [generator.gauss(0, steps**-0.5) for _ in range(steps)]
coarse = [a + b for a, b in zip(fine[::2], fine[1::2], strict=True)]
print(solve(fine), solve(coarse))
