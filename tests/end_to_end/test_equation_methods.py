"""Lévy areas, adaptive steps, exits and lattice rules, against series and closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import campaign
from campaign.errors import InputError
from tests.market_oracles import AUTOCALL, FLAT, LOCAL, autocall_events, backward, slope
from tests.solvers import write
from tests.support import (
    GBM,
    HESTON,
    assert_consistent,
    assert_honest,
    assert_same_bits,
    formula,
    option,
    priced,
    sampler_of,
    sde,
)
from tools.lattice_vector import construct
from workers.streams import lattice

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::campaign.CampaignWarning"),
]


def motions(names, **keys):
    """Independent Brownian motions from 0."""
    rows = {name: ["1" if name == other else "0" for other in names] for name in names}
    zeros = dict.fromkeys(names, 0)
    return {"kind": "sde", "initial": zeros, "drift": zeros, "diffusion": rows} | keys


CLARK_CAMERON = motions("XY", diffusion={"X": ["1", "0"], "Y": ["0", "X"]})
AREAS, ADAPTIVE = {"scheme": "milstein_areas"}, {"scheme": "adaptive"}
CUBE = formula("t", until="max(abs(X), abs(Y), abs(Z)) > 1")
CUBE_TIME = 0.435929745
QUARTIC = sde("-X - X**3", "1", 0)


def beyond(level):
    """P(Y > level) for Clark and Cameron's Y, whose characteristic function is cosh(u)^(-1/2)."""
    return (
        0.5
        - integrate.quad(lambda u: math.sin(u * level) / u / math.cosh(u) ** 0.5, 0, 80, limit=400)[0]
        / math.pi
    )


@pytest.mark.parametrize(
    "method", [{}, {"refinement": 4}, {"points": "sobol", "steps": 3}, {"antithetic": True}]
)
def test_areas_give_cameron_and_martins_formula(method):
    ds = priced(
        CLARK_CAMERON, formula({"wave": "cos(2 * Y)", "far": "Y > 0.5"}), 0.001, method=AREAS | method
    )
    assert_honest(ds, math.cosh(2) ** -0.5, "wave")
    assert_honest(ds, beyond(0.5), "far")


@pytest.mark.parametrize("steps", [1, 5, 64])
def test_a_step_has_levys_area_with_correlated_motions(steps):
    """Milstein's step is exact for the area, whose characteristic function is 1 / cosh."""
    rows = {"X": ["1", "0", "0"], "Y": ["0", "0", "1"], "A": ["-Y / 2", "0", "X / 2"]}
    model = motions("XYA", diffusion=rows, correlation=0.6)
    ds = priced(model, formula("cos(5 * A)"), 0.001, method=AREAS | {"level": 0, "steps": steps})
    assert_honest(ds, 1 / math.cosh(5 * 0.8 / 2))


def test_with_areas_a_digitals_variances_fall_fast():
    ds = assert_consistent(
        {"model": CLARK_CAMERON, "payoff": formula("Y > 0.5"), "method": AREAS}, 7, 50_000
    )
    variances = ds.level_variance.values.ravel()
    print(f"beta {np.log2(variances[3] / variances[7]) / 4:.2f}")
    assert variances[3] / variances[7] > 2 ** (4 * 1.2)


SPIRAL = motions("XY", diffusion={"X": ["1", "Y"], "Y": ["-X", "1"]})


@pytest.mark.parametrize(
    "value", ["(maximum(X) < 0.7) * exp(Y / 2)", "maximum(X) * Y", "integral(X) * Y"]
)
@pytest.mark.parametrize("refinement", [2, 4])
def test_areas_telescope_where_the_path_is_watched(value, refinement):
    tables = {"model": SPIRAL, "payoff": formula(value), "method": AREAS | {"refinement": refinement}}
    assert_consistent(tables, 2, 1_000_000)


def test_areas_with_greeks_jumps_and_early_exercise():
    model = CLARK_CAMERON | {"parameters": {"s": 1.0}, "diffusion": {"X": ["s", "0"], "Y": ["0", "X"]}}
    ds = priced(model, formula("cos(Y)"), 0.001, ["model.parameters.s"], method=AREAS)
    assert_honest(ds, slope(lambda h: math.cosh(1 + h) ** -0.5), "model.parameters.s")
    jumping = CLARK_CAMERON | {"jumps": [{"rate": 1, "size": {"Y": "normal"}}]}
    ds = priced(jumping, formula("cos(Y)"), 0.002, method=AREAS)
    assert_honest(ds, math.cosh(1) ** -0.5 * math.exp(math.exp(-0.5) - 1))
    put = option("bermudan", option="put", exercise_dates=2)
    plain = priced(HESTON, put, 0.02)
    assert_honest(priced(HESTON, put, 0.02, method=AREAS), plain.estimate.item(), accuracy=0.08)


def test_adaptive_steps_reach_the_invariant_density():
    assert_honest(priced(QUARTIC, formula("abs(X)", 10), 0.002, method=ADAPTIVE), 0.441145644)
    far = priced(QUARTIC | {"initial": {"X": 1000}}, formula("abs(X)", 10), 0.003, method=ADAPTIVE)
    assert_honest(far, 0.441145644)
    assert far.level_cost[0] < 100


def test_cost_counts_the_steps_that_were_taken():
    """Each path takes steps of 0.01 up to time 0.5, and of 0.1 after it."""
    method = ADAPTIVE | {"step_length": "where(t < 0.4999, 0.01, 0.1)"}
    ds = priced(sde("-X", "1", 1), formula("X"), 0.005, method=method)
    assert_honest(ds, math.exp(-1))
    assert ds.level_cost[:3].values.tolist() == [55, 110, 220]
    assert 1 <= ds.cost / (ds.samples * ds.level_cost).sum() < 1.01


def test_adaptive_steps_with_greeks_statistics_and_any_workers():
    model = sde("-k * X", "1", 1, parameters={"k": 3})
    more = {"method": ADAPTIVE, "statistics": {"spread": "variance(price)"}}
    ds = priced(model, formula("X"), 0.003, ["delta", "model.parameters.k"], **more)
    assert_honest(ds, math.exp(-3), "delta")
    assert_honest(ds, -math.exp(-3), "model.parameters.k")
    assert_honest(ds, (1 - math.exp(-6)) / 6, "spread")
    tables = {"model": motions("XYZ"), "payoff": CUBE, "method": ADAPTIVE, "rmse": 0.003}
    assert_same_bits(campaign.run(tables, workers=1), campaign.run(tables, "store", workers=3))
    assert_same_bits(campaign.resume("store"), campaign.run(tables))


def test_adaptive_steps_meet_dates_pillars_and_barriers():
    assert_honest(
        priced(LOCAL, AUTOCALL, 0.001, method=ADAPTIVE), backward(LOCAL, autocall_events())[0]
    )
    barrier = option("barrier", barrier=85, direction="down", knock="out", strike=[100, 110])
    exact = priced(FLAT, barrier, 0.003, method={"points": "sobol"}).price_estimate
    ds = priced(FLAT, barrier, 0.03, method=ADAPTIVE)
    assert (abs(ds.price_estimate - exact) < 4 * ds.price_rmse).all()


def test_a_path_that_cannot_go_on_fails_its_run():
    ds = priced(QUARTIC, formula("X"), 0.01, method=ADAPTIVE | {"step_length": "0.1 * (1 - X)"})
    assert ds.status == "failed"
    assert "step_length" in ds.message.item()


METHODS = [{}, ADAPTIVE, {"scheme": "euler", "points": "sobol"}, {"monitoring": "shifted"}]


@pytest.mark.parametrize("method", METHODS)
def test_the_exit_time_from_a_cube(method):
    assert_honest(priced(motions("XYZ"), CUBE, 0.001, method=method), CUBE_TIME)


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_dirichlet_problem_on_a_disc(method):
    """Harmonic data give their value at the start, and a source gives (1 - r^2) / 2."""
    model = motions("XY", initial={"X": 0.3, "Y": 0.4})
    values = {"wave": "exp(X) * cos(Y)", "source": "integral(1 + 0 * X)", "radius": "X**2 + Y**2"}
    ds = priced(model, formula(values, 8, until="X**2 + Y**2 > 1"), 0.003, method=method)
    assert_honest(ds, math.exp(0.3) * math.cos(0.4), "wave")
    assert_honest(ds, 0.375, "source")
    assert_honest(ds, 1, "radius", 1e-3)


@pytest.mark.parametrize(
    "until",
    ["X > 1 or X < -0.5", "(X > 1) + (X < -0.5)", "not -0.5 <= X <= 1", "abs(X - 0.25) >= 0.75"],
)
def test_the_side_of_an_exit_with_a_drift_and_its_greeks(until):
    def upper(start=0.0):
        return math.expm1(-2 * (start + 0.5)) / math.expm1(-3)

    ds = priced(sde("1", "1", 0), formula("(X + 0.5) / 1.5", 6, until=until), 0.002, ["delta"])
    assert_honest(ds, upper())
    assert_honest(ds, slope(upper), "delta")
    assert "difference" not in ds.notes.item()


def test_stopping_discounts_keeps_to_the_domain_and_has_statistics():
    """The diffusion is undefined beyond the exit. A first passage has Lévy's distribution."""
    ds = priced(
        sde("0", "1 + 0 * log(1.0001 - X) + 1e-9 * log(1.0001 - X)", 0, rate=0.5),
        formula("X > 0.99", 30, until="X > 1"),
        0.004,
    )
    assert_honest(ds, math.exp(-1))
    statistics = {"soon": "probability(price < 1)", "quarter": "quantile(price, 0.25)"}
    ds = priced(sde("0", "1", 0), formula("t", 2, until="X > 1"), 0.01, statistics=statistics)
    assert_honest(ds, stats.levy.cdf(1), "soon")
    assert_honest(ds, stats.levy.ppf(0.25), "quarter")
    assert priced(sde("0", "1", 2), formula("X + t", until="X > 1"), 0.01).estimate.item() == 2


FLAT_GBM = GBM | {"rate": 0, "volatility": 0.3}


def chance_of_falling_to(level, drift=-0.045, volatility=0.3):
    low = math.log(level / 100)
    below, reflected = (stats.norm.cdf((low - x) / volatility) for x in (drift, -drift))
    return below + math.exp(2 * drift * low / volatility**2) * reflected


@pytest.mark.parametrize(
    ("model", "until", "value", "maturity", "expected"),
    [
        (FLAT_GBM, "S <= 80", "S <= 80", 1, chance_of_falling_to(80)),
        (FLAT_GBM, "S < 80", "where(log(S) > log(80), 0, 1)", 1, chance_of_falling_to(80)),
        (FLAT_GBM, "S > 120 or S < 90", "S < 90", 3, 2 / 3),
        (sde("0", "1", 0), "X > 1", "X > 1", 1, 2 * stats.norm.sf(1)),
        (sde("0", "1", 0), "X > 1", "where(X > 1, 1 + sqrt(X - 1), 0)", 1, 2 * stats.norm.sf(1)),
        (sde("0", "1", 0.3), "abs(X - 0.5) > 0.5", "X < 0", 5, 0.7),
        (sde("0", "1", 0), "t > 0.3", "(t > 0.3) * (X > 0)", 1, 0.5),
        (sde("0", "1", 0), "integral(1 + X * X) > 0.4", "integral(1 + X * X) > 0.4", 1, 1),
        (motions("XY"), "X * X + Y * Y > 1", "sqrt(1 - X * X - Y * Y) + (X > 0)", 8, 0.5),
    ],
)
def test_a_value_that_jumps_or_ends_at_the_boundary(model, until, value, maturity, expected):
    assert_honest(priced(model, formula(value, maturity, until=until), 0.005), expected, accuracy=1e-3)


@pytest.mark.parametrize("method", [{}, ADAPTIVE])
def test_a_bump_stays_within_a_domain_that_is_small_beside_its_start(method):
    """The mean time to leave (a, b) from x is (x - a) (b - x)."""
    model, payoff = sde("0", "1", 1000.3), formula("t", 2, until="X > 1001 or X < 1000")
    greek, expected, rmse = ("delta", 0.4, 0.02) if method else ("gamma", -2, 0.1)
    assert_honest(priced(model, payoff, {greek: rmse}, [greek], method=method), expected, greek)


def test_a_bump_stays_on_its_side_of_a_formulas_barrier():
    """A martingale that is paid what it has above the barrier, unless that is hit, has delta 1."""
    payoff = formula("(minimum(X) > 1000) * (X - 1000)")
    greeks = {"outputs": ["delta"], "method": "finite_difference"}
    tables = {"model": sde("0", "1", 1000.3), "payoff": payoff, "greeks": greeks, "rmse": 0.01}
    assert_honest(campaign.run(tables), 1, "delta")


def test_a_greek_in_a_jump_rate_of_zero_is_one_sided():
    jumps = [{"rate": "rare", "size": {"X": "1"}}, {"rate": 1, "size": {"X": "-1"}}]
    model = sde("0", "1", 0, parameters={"rare": 0}, jumps=jumps)
    ds = priced(model, formula("X"), 0.05, ["model.parameters.rare"])
    assert_honest(ds, 1, ds.output.values[1])
    with pytest.raises(InputError, match="rate that is below 0"):
        priced(model | {"parameters": {"rare": -0.5}}, formula("X"), 0.05)


@pytest.mark.parametrize(
    ("length", "words"), [("0", "above 0"), ("X - 1", "above 0"), ("1e-9", "limit")]
)
def test_a_step_length_by_which_no_path_could_end_is_refused(length, words):
    with pytest.raises(InputError, match=words):
        priced(QUARTIC, formula("X"), 0.01, method=ADAPTIVE | {"step_length": length})


def test_adaptive_steps_on_a_drift_with_a_pole():
    """The square of Bessel's process in three dimensions has the mean 3 t."""
    assert_honest(priced(sde("1 / X", "1", 0.01), formula("X * X"), 0.03, method=ADAPTIVE), 3.0001)


def test_an_exit_by_a_jump_keeps_its_overshoot():
    """The discounted asset is a martingale, wherever it stops."""
    kou = GBM | {"kind": "kou", "jump_rate": 3, "up_probability": 0.3, "up_decay": 6, "down_decay": 4}
    nig = {"kind": "nig", "spot": 100, "rate": 0.05, "tail": 15, "skew": -5, "scale": 0.5}
    for model in (kou, nig, HESTON | {"vol_of_variance": 0.9}):
        assert_honest(priced(model, formula("S", until="S < 90 or S > 120"), 0.05), 100)


@pytest.mark.parametrize(
    ("model", "payoff", "method"),
    [
        (motions("XYZ"), CUBE, {}),
        (motions("XYZ"), CUBE, ADAPTIVE),
        (SPIRAL, formula("Y + integral(X)", until="X > 0.5 or Y < -0.5"), {"steps": 1}),
        (SPIRAL, formula("Y + t", until="X > 0.5 or Y < -0.5"), AREAS | {"steps": 1}),
        (QUARTIC, formula("abs(X)", 2), ADAPTIVE),
        (QUARTIC, formula("maximum(X)"), ADAPTIVE | {"refinement": 4}),
    ],
)
def test_the_couplings_are_consistent(model, payoff, method):
    assert_consistent({"model": model, "payoff": payoff, "method": method}, 2, 500_000)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"payoff": formula("t", until="X")}, "must compare"),
        ({"payoff": formula("t", until="X > 1", fixings=2)}, "use a script"),
        ({"payoff": formula("t", until="X >")}, "payoff.until, line 1, column"),
        ({"method": ADAPTIVE | {"points": "lattice"}}, "fixed number of draws"),
        ({"method": {"step_length": "0.1"}}, 'Set scheme = "adaptive"'),
        ({"method": ADAPTIVE, "payoff": option("american")}, "no adaptive steps"),
        (
            {"method": ADAPTIVE, "model": QUARTIC | {"jumps": [{"rate": 1, "size": {"X": 1}}]}},
            "not take jumps",
        ),
    ],
)
def test_what_does_not_combine_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        campaign.run({"model": QUARTIC, "payoff": formula("X"), "rmse": 0.1} | change)


GEOMETRIC, GEOMETRIC_PRICE = option("asian", average="geometric"), 5.54681863
LATTICE = {"points": "lattice"}


def test_lattices_serve_models_samplers_and_solvers():
    assert_honest(priced(GBM, GEOMETRIC, 2e-4, method=LATTICE), GEOMETRIC_PRICE)
    assert_honest(priced(GBM, option("asian"), 5e-4, ["delta"], method=LATTICE), 5.7630879)
    write(
        "model.py",
        "def solve(x, level): return x**2\ndef sample(level, rng): return (x := rng.random()**2), x",
    )
    solver = {
        "solver": {"python": "model.py:solve", "levels": 1},
        "inputs": {"x": {"distribution": "uniform"}},
    }
    for tables in (solver, {"sampler": {"python": "model.py:sample", "levels": 1}}):
        by_points = [
            campaign.run(tables | {"rmse": 1e-4, "method": {"points": x}}) for x in ("lattice", "sobol")
        ]
        assert_honest(by_points[0], 1 / 3, "value")
        assert by_points[0].cost < 1e5 and by_points[0].estimate != by_points[1].estimate


def test_each_replicate_is_a_shifted_lattice_folded_by_the_tent():
    sampler = sampler_of(model=GBM, payoff=option("lookback"), method=LATTICE | {"steps": 4})
    pipeline, found = sampler.level(0), []
    for block in range(64 * 32 // pipeline.block):
        pipeline.block_values(block)
        found.append(next(x for c, x in pipeline.draws.items() if c.law == "uniform").copy())
    by_replicate = np.concatenate(found, axis=1).reshape(4, 64, 32)
    for cells in np.sort(np.floor((by_replicate + 1) * 16), axis=1).transpose(0, 2, 1).reshape(-1, 64):
        assert cells.tolist() == np.repeat(np.arange(32), 2).tolist()


def test_the_construction_of_a_vector_is_the_plain_search():
    def error(vector, m):
        x = np.outer(np.arange(2**m), vector) % 2**m / 2**m
        return (1 + (x * x - x + 1 / 6) / np.arange(1, len(vector) + 1) ** 2).prod(axis=1).mean() - 1

    vector = construct(4, 4, 8)
    for j in range(1, 4):
        errors = np.array([[error([*vector[:j], z], m) for m in range(4, 9)] for z in range(1, 256, 2)])
        worst = (errors / errors.min(axis=0)).max(axis=1)
        assert worst[vector[j] // 2] < worst.min() + 1e-5
    assert len(set(lattice.directions())) == 1024 and (lattice.directions() % 2).all()


STUDIES = {
    "areas": (CLARK_CAMERON, formula("Y > 0.5"), AREAS, 0.002, beyond(0.5)),
    "adaptive": (QUARTIC, formula("abs(X)", 10), ADAPTIVE, 0.005, 0.441145644),
    "until": (motions("XYZ"), CUBE, {}, 0.002, CUBE_TIME),
    "lattice": (GBM, option("asian"), LATTICE, 0.002, 5.7630879),
}


@pytest.mark.study
@pytest.mark.parametrize("name", STUDIES)
def test_the_error_bar_over_400_seeds(name):
    model, payoff, method, target, value = STUDIES[name]
    ds = priced(model, payoff, target, method=method, sweep={"seed": range(400)})
    error = np.sqrt(((ds.estimate - value) ** 2).mean()).item() / target
    print(f"{name}: error {error:.2f} of the target")
    assert (ds.status == "converged").all() and error <= 1.1


def test_the_cost_of_an_exit_time_grows_little_faster_than_the_variance_asks():
    ds = priced(motions("XYZ"), CUBE, 1, sweep={"rmse": [0.002, 0.0005, 0.000125]}).squeeze("output")
    power = math.log(ds.cost[2] / ds.cost[0]) / math.log(16)
    print(f"cost grows as rmse^-{power:.2f}; savings {ds.savings.values}")
    assert power <= 2.3 and ds.savings[1] >= 10
