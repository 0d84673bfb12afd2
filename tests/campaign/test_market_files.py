"""Curves and surfaces from files as people save them, and a book of trades on them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import campaign
from campaign.definition.campaign import load
from campaign.errors import InputError
from tests.market_oracles import AUTOCALL, LOCAL, RATES, smile
from tests.support import GBM, assert_same_bits, command, option

pytestmark = pytest.mark.usefixtures("folder")

DATED = {"times": [90 / 365, 182 / 365, 1.0], "zero": [0.02, 0.025, 0.0315]}
QUOTES = {
    "times": [0.5, 1.0],
    "strikes": [90.0, 100.0, 110.5],
    "implied": [[0.22, 0.2, 0.19], [0.23, 0.21, 0.2]],
}


def read(text, key="rate", model=GBM, name="data.csv", **more):
    Path(name).write_bytes(text.encode(more.get("encoding", "utf-8")))
    tables = {"rmse": 1, "model": model | {key: {"file": name, **more}}, "payoff": option()}
    tables |= {"today": "2026-12-18"} if key == "rate" else {}
    return load(tables).points[0].spec.as_data()["model"][key]


@pytest.mark.parametrize(
    "text",
    [
        "date,zero\n2027-03-18,0.02\n2027-06-18,0.025\n2027-12-18,0.0315\n",
        "USD curve\n\nTenor;Zero Rate (%);Source\n3M;2,0;x\n6 m;2,5;y\n1Y;3,15;z",
        "tenor,date,zero\nON,18-Dec-2026,1%\n3M,18-Mar-27,2%\n6M,18 June 2027,2.5%\n1Y,20271218,3.15%",
        ',maturity,zero\n0,03/18/2027,0.02\n1,6/18/2027 00:00,0.025\n2,"Dec 18, 2027",0.0315',
        "zero\tdate\n0.02\t18.03.2027\n0.025\t18.6.27\n0.0315\t2027/12/18",
    ],
)
def test_forms_of_a_curve(text):
    assert read(text) == DATED


def test_other_dates_in_a_file_tell_the_order_of_day_and_month():
    assert read("date,df\n01/02/2027,0.99\n18/12/2027,0.95")["times"] == [45 / 365, 1]
    assert read("date,df\n01/02/2027,0.99\n12/18/2027,0.95")["times"] == [15 / 365, 1]


@pytest.mark.parametrize(
    "text",
    [
        "time,90,100,110.5\n0.5,0.22,0.2,0.19\n1,0.23,0.21,0.2",
        "Implied volatilities\n;90;100;110,5;\n6M;22%;20%;19%;\n1Y;23%;21%;20%;",
        ",vol (%),90,100,110.5\n,0.5,22,20,19\n,1,23,21,20",
        "Implied, for the local fit\nSpot 100,90,100,110.5\n6M,0.22,0.2,0.19\n1Y,0.23,0.21,0.2",
        "strike,6M,1Y\n90,0.22,0.23\n100,0.2,0.21\n110.5,0.19,0.2",
        "strike,0.5,1\n90,0.22,0.23\n100,0.2,0.21\n110.5,0.19,0.2",
        "strike,90,100,110.5\n0.5,0.22,0.2,0.19\n1,0.23,0.21,0.2",
    ],
)
def test_forms_of_a_surface(text):
    assert read(text, "volatility", LOCAL) == QUOTES


@pytest.mark.parametrize(
    ("corner", "name"), [("local", "a.csv"), ("time/spot", "a.csv"), ("", "spx_local.csv")]
)
def test_a_grid_says_that_it_is_local(corner, name):
    found = read(f"{corner},90,110\n1,0.2,0.3", "volatility", LOCAL, name)
    assert found == {"times": [1], "spots": [90, 110], "local": [[0.2, 0.3]]}


@pytest.mark.parametrize("head", ["n/a", "", "forward"])
def test_a_column_without_a_strike_is_not_taken_for_the_times(head):
    with pytest.raises(InputError, match="line 1: column 2 is headed"):
        read(f"expiry,{head},100,120\n6M,0.21,0.2,0.19\n1Y,0.23,0.21,0.2", "volatility", LOCAL)


def test_a_grid_by_moneyness_is_refused():
    with pytest.raises(InputError, match="'Moneyness', but strikes are prices"):
        read("Moneyness,0.9,1.1\n1,0.2,0.2", "volatility", LOCAL)


def test_dividends_volatilities_and_an_encoding():
    text = "Дивиденды\ntime;amount\n0,5;1,25"
    assert read(text, "cash_dividends", encoding="cp1251") == {"times": [0.5], "amounts": [1.25]}
    assert read("expiry,vol\n1,20%", "volatility") == {"times": [1], "implied": [0.2]}
    Path("book.csv").write_bytes("name,payoff.strike\nщит,90".encode("koi8_r"))
    tables = {
        "rmse": 1,
        "model": GBM,
        "payoff": option(),
        "scenarios": {"file": "book.csv", "encoding": "koi8-r"},
    }
    assert load(tables).points[0].label == "scenario=щит"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "date,zero\n01/02/2027,0.01",
            "line 2: column 1 is '01/02/2027', which is ambiguous: the day or the month",
        ),
        ("date,zero\n13/02/2027,0.01\n03/14/2027,0.01", "day first and dates with the month first"),
        ("date,rate\n1,0.01", "another zero or forward or discount"),
        ("time,zero,df\n1,0.01,0.99", "zero and df cannot both"),
        ("time,zero\n1,0.01\n2,", "line 3: column 2 is empty"),
        ("time,zero\n1,0.01\nTotal,0.01", "line 3: column 1 must be years"),
        ("time,zero\n1,n/a", "line 2: column 2 must be a number"),
        ("1,0.01\ntime,zero\n2,0.01", "line 1: this looks like data"),
    ],
)
def test_a_bad_curve_is_refused_with_its_line(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_an_unknown_encoding_and_a_missing_file():
    for given, words in [
        ({"file": "a.csv", "encoding": "rot13"}, "encoding 'rot13'"),
        ({"file": "a.csv"}, "No such"),
    ]:
        with pytest.raises(InputError, match=words):
            load({"rmse": 1, "model": GBM | {"rate": given}, "payoff": option()})


def test_a_store_keeps_what_its_files_held():
    for name, rate in (("low", 0.01), ("high", 0.05)):
        Path(f"{name}.csv").write_text(f"time,zero\n1,{rate}")
    sweep = {"model.rate.file": ["low.csv", "high.csv"]}
    tables = {"rmse": 0.05, "model": GBM | {"rate": RATES}, "payoff": option(), "sweep": sweep}
    ds = campaign.run(tables, "store")
    assert abs(ds.estimate.sel(file="high.csv") - 10.4506) < 0.2
    Path("low.csv").write_text("time,zero\n1,0.02")
    with pytest.raises(InputError, match=r"model.rate.zero was \[0.01\] and is now \[0.02\]"):
        campaign.run(tables, "store")
    Path("low.csv").unlink()
    assert_same_bits(campaign.resume("store"), ds)


def book(**more):
    Path("usd.csv").write_text("time,zero\n1,0.03")
    coupons = [{"times": 2, "script": 'pay(S > 100)\npay(1, "coupons")'}]
    scenarios = [
        {"name": "note", "quantity": 1000, "model.rate": 0.02},
        {"name": "=other", "quantity": -200, "payoff.events": coupons, "model.rate.file": "usd.csv"},
        {
            "name": "hedge",
            "seed": 1,
            "payoff": option(),
            "model": {"rate": {"times": [1], "forward": [0.01]}},
        },
    ]
    model = LOCAL | {"rate": RATES, "volatility": smile([1, 3], [80, 100, 120])}
    greeks = {"outputs": ["delta", "model.volatility"]}
    tables = {"model": model, "payoff": AUTOCALL, "scenarios": scenarios, "greeks": greeks}
    return tables | {"relative_rmse": {"price": 0.01}} | more


def test_a_book_is_totalled_by_quantity():
    ds = campaign.run(book(), "store")
    total, quantities = campaign.open("store", "totals"), np.array([1000, -200, 1])
    price = ds.sel(output="price")
    errors = abs(quantities) * price.std_error.values
    assert total.estimate.sel(output="price") == pytest.approx(quantities @ price.estimate.values)
    assert total.std_error.sel(output="price") == pytest.approx(
        np.hypot(errors[0] + errors[1], errors[2])
    )
    deltas = ds.estimate.sel(output="delta").fillna(ds.estimate.sel(output="price.delta"))
    assert total.estimate.sel(output="delta") == pytest.approx(quantities @ deltas.values)
    vegas = ds["model.volatility_estimate"].fillna(ds["price.model.volatility_estimate"])
    np.testing.assert_allclose(total["model.volatility_estimate"], np.tensordot(quantities, vegas, 1))

    assert "(total)" in command("show", "store").stdout
    records = json.loads(command("show", "store", "--json").stdout)
    assert {x["output"]: x["estimate"] for x in records if x["scenario"] == "(total)"}[
        "price"
    ] == total.estimate[0]
    assert command("report", "store", "-o", "r.html").returncode == 0
    assert "The book" in Path("r.html").read_text()
    for options in (["-o", "e.csv"], ["-o", "e.nc"], ["-o", "levels.csv", "--levels"]):
        assert command("export", "store", *options).returncode == 0
    rows = {
        x["scenario"]: x
        for x in csv.DictReader(Path("e.csv").read_text().splitlines())
        if x["output"] == "price"
    }
    assert (
        float(rows["(total)"]["rmse"]) == total.rmse[0] and float(rows["'=other"]["quantity"]) == -200
    )
    assert xr.load_dataset("e.nc").estimate.sel(scenario="(total)", output="price") == total.estimate[0]

    changed = book()
    changed["scenarios"][0]["quantity"] = 0
    assert_same_bits(campaign.run(changed, "store"), ds)
    assert campaign.open("store", "totals").estimate[0] == pytest.approx(
        quantities[1:] @ price.estimate.values[1:]
    )


def test_a_total_holds_where_all_errors_point_one_way():
    """Added in quadrature they would be a quarter of it. Over 50 seeds 0.4 is 4 standard errors."""
    forward = {"kind": "formula", "maturity": 1, "value": "S"}
    scenarios = [{"name": str(i), "quantity": 2} for i in range(16)]
    tables = {
        "rmse": 0.5,
        "model": GBM,
        "payoff": forward,
        "scenarios": scenarios,
        "sweep": {"seed": range(50)},
    }
    campaign.run(tables, "store")
    total = campaign.open("store", "totals")
    assert 0.6 < np.sqrt((((total.estimate - 3200) / total.rmse) ** 2).mean()) < 1.4


def test_a_scenario_file_may_hold_dates_files_and_scripts():
    Path("usd.csv").write_text("time,zero\n1,0.03")
    Path("book.csv").write_text(
        "name;quantity;payoff.maturity;payoff.events;model.rate\n"
        "a;1.000,5;01/02/2027;[{times = 1, script = 'pay(S)'}];{file = 'usd.csv'}\n"
        "b;-2;18/12/2027;[{times = ['6M'], script = 'pay(1)'}];5%\n"
    )
    tables = {
        "today": "2026-12-18",
        "rmse": 1,
        "model": GBM,
        "payoff": {"kind": "script"},
        "scenarios": "book.csv",
    }
    a, b = (point.spec for point in load(tables).points)
    assert (a.quantity, a.payoff.maturity, a.model.rate.zero) == (1000.5, 45 / 365, (0.03,))
    assert (b.payoff.events[0].times, b.model.rate) == ((182 / 365,), 0.05)
