import json

import pytest

import campaign
from campaign.definition.campaign import load
from campaign.errors import InputError
from tests.support import GBM, assert_same_bits, option

BASE = {"rmse": 0.1, "model": GBM, "payoff": option("asian", fixings=4)}


def with_book(folder, text, tables=BASE):
    (folder / "book.csv").write_text(text, "utf-8")
    return {**tables, "scenarios": "book.csv"}


def specs(tables, settings=None):
    return [point.spec for point in load(tables, settings).points]


def test_a_row_is_the_run_that_its_values_describe(folder):
    book = "name,payoff.kind,payoff.strike,payoff.cash\nbase,,,\nplain,european,90,\nbet,digital,,5\n"
    ds = campaign.run(with_book(folder, book) | {"sweep": {"model.volatility": [0.1, 0.3]}})
    assert ds.status.dims == ("scenario", "volatility")
    payoffs = {"base": BASE["payoff"], "plain": option(strike=90), "bet": option("digital", cash=5)}
    assert list(ds.scenario.values) == list(payoffs)
    for name, payoff in payoffs.items():
        alone = campaign.run(BASE | {"payoff": payoff, "model": GBM | {"volatility": 0.3}})
        assert ds.estimate.sel(scenario=name, volatility=0.3).item() == alone.estimate.item()
    assert_same_bits(campaign.run(json.loads(ds.attrs["campaign"])), ds)


def test_rows_without_a_name_are_numbered(folder):
    points = load(with_book(folder, "name,seed\n,1\n\n007,1\n,1\n")).points
    assert [point.label for point in points] == ["scenario=1", "scenario=007", "scenario=3"]
    assert len({point.key for point in points}) == 3


def test_the_path_starts_from_the_campaign_file(folder):
    (folder / "a b" / "data").mkdir(parents=True)
    (folder / "a b" / "data" / "book.csv").write_text("rmse,model.spot,payoff.strike\n0.5,90,95\n")
    (folder / "a b" / "c.toml").write_text(
        "scenarios = 'data\\book.csv'\nmodel = {kind = 'gbm', rate = 0, volatility = 1}\n"
        "payoff = {kind = 'european', option = 'put', maturity = 1}\n"
    )
    (spec,) = specs("a b/c.toml")
    assert (spec.rmse, spec.model.spot, spec.payoff.strike) == (0.5, 90, 95)


@pytest.mark.parametrize(
    "book",
    [
        'model.spot,model.correlation,payoff.on\n"[90.5, 110]","[[1, 0.5], [0.5, 1]]",max\n',
        'model.spot,model.correlation,payoff.on\n"[90.5,110,]","[[1,50%],[50%,1]]",max\n',
        'model.spot;model.correlation;payoff.on\n"[90,5; 110]";"[[1; 0,5]; [0,5; 1]]";max\n',
        "model.spot\tmodel.correlation\tpayoff.on\n[90.5, 110]\t[[1, 0.5], [0.5, 1]]\tmax\n",
    ],
)
def test_lists_in_cells(folder, book):
    (spec,) = specs(with_book(folder, book))
    assert (spec.model.spot, spec.model.correlation) == ((90.5, 110), ((1, 0.5), (0.5, 1)))


def test_names_formulas_and_targets_in_cells(folder):
    tables = {
        "rmse": 0.1,
        "model": {"kind": "sde", "parameters": {"K": 1}, "initial": {"X": 1}, "drift": {"X": "K"}},
        "payoff": {"kind": "formula", "maturity": 1, "value": "X"},
    }
    book = (
        "MODEL.PARAMETERS.k,model.diffusion.X,greeks.outputs,method.antithetic,relative_rmse\n"
        '2,"[max(X, 0), 0.5]","[delta, ""rho""]",TRUE,1%\n'
        ",X,delta,no,\n"
    )
    a, b = specs(with_book(folder, book, tables))
    assert (a.model.parameters, a.model.diffusion) == ({"K": 2}, {"X": ("max(X, 0)", "0.5")})
    assert (a.greeks.outputs, a.method.antithetic) == (("delta", "rho"), True)
    assert (b.greeks.outputs, b.method.antithetic) == (("delta",), False)
    assert [(s.rmse, s.relative_rmse) for s in (a, b)] == [(None, 0.01), (0.1, None)]


def parameter_from(folder, cells, **given):
    tables = {"rmse": 1, "sampler": {"command": ["true"], "parameters": given}}
    found = specs(with_book(folder, f"name;sampler.parameters.x\n{cells}\n", tables))
    return found[0].sampler.parameters["x"]


@pytest.mark.parametrize(
    ("cell", "given", "expected"),
    [
        *(("3", {}, 3), ("0,5", {}, 0.5), ("5%", {}, 0.05), ("TRUE", {}, True), ("fine", {}, "fine")),
        *(("'3'", {}, "3"), ("[1, 2.5, a, '3']", {}, (1, 2.5, "a", "3"))),
        *(("3", {"x": 0.5}, 3.0), ("3.0", {"x": 1}, 3), ("2.5", {"x": 1}, 2.5), ("", {"x": 1}, 1)),
        *(("007", {"x": "a"}, "007"), ("1.234", {"x": "a"}, "1.234"), ("true", {"x": "a"}, "true")),
    ],
)
def test_a_sampler_parameter_takes_the_type_of_the_files_value(folder, cell, given, expected):
    assert repr(parameter_from(folder, f"a;{cell}", **given)) == repr(expected)


@pytest.mark.parametrize(
    ("cells", "given"),
    [("a;1\nb;n/a", {}), ("a;1\nb;007", {}), ("a;1\nb;n/a", {"x": 1}), ("a;\nb;WAHR", {"x": True})],
)
def test_a_sampler_parameter_of_doubtful_type_is_refused(folder, cells, given):
    with pytest.raises(InputError, match=r"book.csv, line 3: sampler.parameters.x"):
        parameter_from(folder, cells, **given)


def test_a_list_of_tables_may_nest_its_keys():
    rows = [{"Name": 5, "payoff": {"strike": 90}}, {"payoff.strike": None}]
    points = load(BASE | {"scenarios": rows}).points
    assert [(p.label, p.spec.payoff.strike) for p in points] == [
        ("scenario=5", 90),
        ("scenario=2", 100),
    ]


def test_a_setting_overrides_a_column_or_the_file(folder):
    tables = with_book(folder, "payoff.strike,seed\n90,1\n110,2\n")
    assert [(s.payoff.strike, s.seed) for s in specs(tables, {"seed": 5})] == [(90, 5), (110, 5)]
    assert len(specs(BASE | {"scenarios": "lost.csv"}, {"scenarios": "book.csv"})) == 2


@pytest.mark.parametrize(
    ("book", "more", "message"),
    [
        ("payoff.strike\n90", {"sweep": {"payoff.strike": [1]}}, "payoff.strike is set twice"),
        ("payoff.kind,payoff.fixings\neuropean,4", {}, r"not a key of a european.*line 2"),
        ("payoff.kind\nasian\nbarrier", {}, r"payoff.barrier is missing.*line 3"),
        ("payoff.kind\neuropean", {"payoff": option(strik=1)}, "strik is not a key"),
        ("budget.max_time\n5m", {}, "all runs together"),
        ("", {}, "book.csv is empty"),
        ("PK\x03\x04", {}, "workbook"),
        ("", {"scenarios": "lost.csv"}, "lost.csv: No such file"),
        ("", {"scenarios": []}, "CSV file's path, or a list of tables"),
        ("", {"scenarios": [{"strike": 1}]}, "scenario 1: 'strike' is not a key"),
    ],
)
def test_refused(folder, book, more, message):
    with pytest.raises(InputError, match=message):
        load(with_book(folder, book) | more)
