"""Models of so many assets that their kernels correlate them in a loop."""

import math

import numpy as np
import pytest
from scipy import stats

from tests import oracles
from tests.support import GBM, assert_honest, formula, option, priced, sampler_of
from workers.finance.generated import shared
from workers.finance.models import correlation

pytestmark = pytest.mark.usefixtures("folder")

COUNT = 19
VOLATILITIES = np.linspace(0.1, 0.4, COUNT)
FADING = 0.8 ** abs(np.subtract.outer(np.arange(COUNT), np.arange(COUNT)))
SINGULAR = np.cos(np.subtract.outer(np.arange(COUNT), np.arange(COUNT)) / 9)
INDEX = f"exp(({' + '.join(f'log(S{i + 1})' for i in range(COUNT))}) / {COUNT})"


def assets(matrix=FADING, count=COUNT):
    volatilities = np.linspace(0.1, 0.4, count).tolist()
    given = np.asarray(matrix).tolist()
    return GBM | {"spot": [100] * count, "volatility": volatilities, "correlation": given}


def index_of(matrix):
    """The geometric mean of lognormal assets is one such asset, with a dividend."""
    variance = VOLATILITIES @ matrix @ VOLATILITIES / COUNT**2
    return GBM | {
        "volatility": math.sqrt(variance),
        "dividend": ((VOLATILITIES**2).mean() - variance) / 2,
    }


@pytest.mark.parametrize("matrix", [FADING, SINGULAR])
@pytest.mark.parametrize(
    ("value", "payoff"),
    [
        (f"max({INDEX} - 100, 0)", option()),
        (f"{INDEX} > 100", option("digital")),
        (f"{INDEX} - minimum({INDEX})", option("lookback", strike=None)),
    ],
    ids=["call", "digital", "lookback"],
)
def test_options_on_a_geometric_index(matrix, value, payoff):
    exact = oracles.price(index_of(matrix), payoff)
    assert_honest(priced(assets(matrix), formula(value), exact / 500), exact, accuracy=1e-9)


def test_deltas_and_theta_by_adjoint():
    model, payoff = assets(), formula(f"max(exp(average(log({INDEX}))) - 100, 0)")
    geometric = option("asian", average="geometric")
    ds = priced(model, payoff, {"price": 0.02}, ["delta", "theta"])
    delta, theta = (oracles.greek(name, index_of(FADING), geometric) for name in ("delta", "theta"))
    for name in ds.output.values[1:-1]:
        assert_honest(ds, delta / COUNT, name)
    assert_honest(ds, theta, "theta")


@pytest.mark.parametrize("fixings", [None, 3])
def test_loops_give_the_samples_of_terms_written_out(fixings, monkeypatch):
    tables = {
        "model": assets(),
        "payoff": option("asian", on="max", fixings=fixings),
        "greeks": {"outputs": ["vega", "theta"]},
    }
    looped = sampler_of(**tables).values(1, 0, 1)
    monkeypatch.setattr(correlation, "MANY", 1000)
    monkeypatch.setattr(shared, "_blueprints", {})
    for name, values in sampler_of(**tables).values(1, 0, 1).items():
        np.testing.assert_allclose(looped[name], values, rtol=1e-10, atol=1e-10)
    assert stats.tstd(looped["price"][0]) > 1


def test_a_program_grows_in_proportion_to_the_assets():
    def size(count):
        greeks = {"outputs": ["delta"]}
        setup = sampler_of(
            model=assets(0.3, count), payoff=option("asian", on="max"), greeks=greeks
        )._setup
        (piece,) = setup.recipe.pieces
        return len(setup.paths.blueprint.built(piece.variant, True)[0].expressions())

    assert size(60) < 3.2 * size(20)
