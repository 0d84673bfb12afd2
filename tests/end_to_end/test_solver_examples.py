"""The examples of users' own samplers, each against a value found without Monte Carlo."""

import tomllib

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

import campaign
from tests.support import ROOT, assert_close, command

pytestmark = pytest.mark.usefixtures("folder")


def parameters(name):
    return tomllib.loads((ROOT / f"examples/{name}.toml").read_text())["sampler"]["parameters"]


def master_equation(enzyme, substrate, binding, unbinding, conversion, duration, steps):
    """Solves for the chance of every pair of counts, of complex and of product."""
    states = [(c, p) for c in range(enzyme + 1) for p in range(substrate - c + 1)]
    place = {state: i for i, state in enumerate(states)}
    flows = sparse.dok_array((len(states), len(states)))
    for (c, p), i in place.items():
        for state, rate in [
            ((c + 1, p), binding * (enzyme - c) * (substrate - c - p)),
            ((c - 1, p), unbinding * c),
            ((c - 1, p + 1), conversion * c),
        ]:
            if rate:
                flows[place[state], i] = rate
    generator = flows.tocsr() - sparse.diags_array(flows.sum(axis=0))
    chances = expm_multiply(duration * generator, np.eye(1, len(states))[0])
    return dict(zip(("complex", "product"), chances @ states, strict=True))


def large_pool(loans, hazard, recovery, correlation, freedom, horizon, tranches):
    """Given the common normal and chi-square, the loss of an endless pool is certain."""
    common = np.linspace(-8, 8, 8001)[:, None]
    log_chi = np.linspace(-12, 5, 401)
    weights = stats.norm.pdf(common) * stats.chi2.pdf(np.exp(log_chi), freedom) * np.exp(log_chi)
    threshold = stats.t.ppf(-np.expm1(-hazard * horizon), freedom) * np.sqrt(np.exp(log_chi) / freedom)
    share = stats.norm.cdf((threshold - np.sqrt(correlation) * common) / np.sqrt(1 - correlation))
    return {
        name: np.average(np.clip(((1 - recovery) * share - low) / (high - low), 0, 1), weights=weights)
        for name, (low, high) in tranches.items()
    }


EXACT = {
    "groundwater": lambda: {"log_flow": 0.0},
    "reactions": lambda: master_equation(**parameters("reactions")),
    "credit": lambda: large_pool(**parameters("credit")),
    "external": lambda: {"value": np.exp(-2) + (1 - np.exp(-2)) / 2},
}
LOOSE = {"groundwater": 0.002, "reactions": 0.04, "credit": 0.004, "external": 0.15}


def run(name, *settings):
    options = [word for setting in settings for word in ("--set", setting)]
    done = command("run", ROOT / f"examples/{name}.toml", *options)
    assert done.returncode == 0, done.stderr
    return campaign.open(f"{name}.zarr")


@pytest.mark.parametrize("loose", [True, pytest.param(False, marks=pytest.mark.study)])
@pytest.mark.parametrize("name", EXACT)
def test_an_example_agrees_with_its_exact_value(name, loose):
    ds = run(name, *[f"rmse={LOOSE[name]}"] * loose)
    for output, value in EXACT[name]().items():
        assert_close(ds, value, output)
    if name == "groundwater":
        assert (ds.savings > 5).all()


def test_layers_along_the_flow_carry_their_mean_permeability():
    ds = run("groundwater", "rmse=0.005", "sampler.parameters.length_along=1000")
    assert_close(ds, np.exp(parameters("groundwater")["log_std"] ** 2 / 2), "flow")


@pytest.mark.parametrize(
    "size", [{"levels": 4, "samples": 2000}, pytest.param({}, marks=pytest.mark.study)]
)
@pytest.mark.parametrize("name", ["groundwater", "reactions", "credit"])
def test_an_example_passes_the_convergence_test(name, size):
    ds = campaign.check(ROOT / f"examples/{name}.toml", **size)
    assert not ds.warnings.item()
    assert (ds.consistency < 1).all() and (ds.beta > 0.7).all()
