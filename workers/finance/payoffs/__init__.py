"""Payoffs: each is a table of keys that can write its outputs against a market."""

from workers.finance.payoffs.base import Payoff
from workers.finance.payoffs.early_exercise import American, Bermudan
from workers.finance.payoffs.formula import Formulas
from workers.finance.payoffs.options import Asian, Barrier, Digital, European, Lookback
from workers.finance.payoffs.script import Script
from workers.finance.payoffs.swaptions import Swaptions

PAYOFFS: tuple[type[Payoff], ...] = (
    European,
    Digital,
    Asian,
    Lookback,
    Barrier,
    Bermudan,
    American,
    Swaptions,
    Formulas,
    Script,
)
