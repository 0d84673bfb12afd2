"""What a payoff is written against: the model's states, and functions of their whole path."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import pull
from workers.compiler.symbolic.expression import Expr, Vector
from workers.simulation import observers
from workers.simulation.dynamics import Dynamics
from workers.simulation.observers import Observer
from workers.simulation.schedule import FIXING_COUNT, MATURITY
from workers.simulation.time_conditions import at_midstep


@dataclass
class Market:
    """Each function returns a running value, which a payoff reads at maturity."""

    dynamics: Dynamics
    discrete: bool
    """Whether averages, extremes and barriers look only at the fixings."""
    scheduled: bool = False
    """Whether the grid has a node wherever a condition on time changes."""
    observers: dict[tuple[object, ...], Observer] = field(default_factory=dict)
    _minima: dict[Expr, int] = field(default_factory=dict)
    """A number for each continuous minimum, which gives it draws of its own."""

    @property
    def discount(self) -> Expr:
        """The value today of 1 that is paid at the maturity."""
        return self.dynamics.discounting.from_maturity

    def watch(self, make: Callable[..., Observer], *args: object, memory: int = 1) -> Vector:
        """The symbols of `make(symbols, *args)`, which is made once."""
        if self.scheduled:
            args = tuple(at_midstep([x])[0] if isinstance(x, Expr) else x for x in args)
        if (make, *args) not in self.observers:
            symbols = tuple(ex.symbol("observed") for _ in range(memory))
            self.observers[make, *args] = make(symbols, *args)
        return self.observers[make, *args].symbols

    def add(self, observer: Observer) -> None:
        """Add one that has symbols of its own. It sees those before it as they are after each step."""
        self.observers[type(observer), *observer.formulas] = observer

    def integral(self, y: Expr) -> Expr:
        return self.watch(observers.Integral, y)[0]

    def average(self, y: Expr) -> Expr:
        if self.discrete:
            return self.watch(observers.FixingSum, y)[0] / FIXING_COUNT
        return self.integral(y) / MATURITY

    def running_average(self, y: Expr) -> Expr:
        """The average up to the present time, for use inside another function of the path."""
        if self.discrete:
            total, so_far = (self.watch(observers.FixingSum, x)[0] for x in (y, ex.ONE))
        else:
            total, so_far = self.integral(y), ex.TIME
        return ex.select(so_far > 0, total / ex.select(so_far > 0, so_far, 1), y)

    def minimum(self, y: Expr) -> Expr:
        return self._extreme(y, 1)

    def maximum(self, y: Expr) -> Expr:
        return self._extreme(y, -1)

    def _extreme(self, y: Expr, sign: int) -> Expr:
        if y.op == "exp":  # the logarithm is the better Brownian motion, and often an exact one
            return ex.exp(self._extreme(y.args[0], sign))
        if self.discrete:
            return sign * self.watch(observers.FixingMinimum, sign * y)[0]
        number = self._minima.setdefault(sign * y, len(self._minima))
        return sign * self.watch(observers.Minimum, sign * y, number)[0]

    def survival(self, y: Expr, barrier: Expr, sign: int) -> Vector:
        """The chance that y stays above (sign 1) or below (-1), and the value of 1 paid at a hit."""
        if y.op == "exp":
            y, barrier = y.args[0], ex.log(ex.select(barrier > 0, barrier, 1e-300))
        return self.watch(observers.Survival, sign * (y - barrier), not self.discrete, memory=2)


@dataclass(frozen=True)
class Claim:
    """Discounted outputs, in the coordinates at maturity and the observers that they need."""

    outputs: Mapping[str, Expr]
    observers: tuple[Observer, ...]
    mixed: bool = False
    """Whether some output joins a continuous extreme or barrier with another continuous observer."""
    watched: Mapping[str, Vector] = field(default_factory=dict)
    """For each output, what its observers watch."""

    @classmethod
    def of(cls, outputs: Mapping[str, Expr], market: Market) -> Claim:
        """Keep only those of the market's observers that the outputs read, directly or not."""

        def read_by(*values: Expr) -> tuple[Claim, Vector]:
            needed, kept = list(values), []
            for (_, *watched), observer in reversed(market.observers.items()):
                if ex.depends(needed, observer.symbols):
                    needed += [y for y in watched if isinstance(y, Expr)]
                    kept.append(observer)
            return cls(outputs, tuple(reversed(kept))), tuple(needed[len(values) :])

        alone = {name: read_by(value) for name, value in outputs.items()}
        return replace(
            read_by(*outputs.values())[0],
            mixed=any(not claim.shares_bridges for claim, _ in alone.values()),
            watched={name: watched for name, (_, watched) in alone.items()},
        )

    @property
    def shares_bridges(self) -> bool:
        """Whether the observers have their true joint law within a step."""
        return len(self.continuous) == 1 or all(o.shares_bridge for o in self.continuous)

    @property
    def continuous(self) -> list[Observer]:
        """The observers that watch the path between fixings."""
        return [o for o in self.observers if o.between_fixings is not None]

    @property
    def formulas(self) -> Vector:
        """The outputs, and those parts of them that are worked out as the path goes."""
        return (*self.outputs.values(), *(x for o in self.observers for x in o.formulas))

    def rewritten(self, rewrite: Callable[[Vector], Vector]) -> Claim:
        outputs = dict(zip(self.outputs, rewrite(tuple(self.outputs.values())), strict=True))
        return replace(
            self, outputs=outputs, observers=tuple(o.rewritten(rewrite) for o in self.observers)
        )

    def jumps_on_dates(self, dynamics: Dynamics) -> bool:
        """Whether an observer's formulas have a condition that moves with the path."""
        formulas = [x for o in self.observers if not o.stops for x in o.formulas]
        tests = [x.args[0] for x in ex.walk(formulas) if x.op == "switch"]
        return ex.depends(
            tests, [*dynamics.coordinates, *(x for o in self.observers for x in o.symbols)]
        )

    def jumps_at_maturity(self, dynamics: Dynamics) -> bool:
        tests = (x.args[0] for x in ex.walk(self.outputs.values()) if x.op == "switch")
        return ex.depends(tests, dynamics.coordinates)

    def bridges_exactly(self, dynamics: Dynamics) -> bool:
        """Whether Brownian bridges between exact points give the observers their true joint law."""
        slopes, is_coordinate = list[Expr](), set(dynamics.coordinates).__contains__
        for observer in self.observers:
            if (y := observer.between_fixings) is not None:
                reads_a_time = ex.depends(self.formulas, observer.timed_symbols)
                if reads_a_time or observer.stops or ex.depends([y], [ex.TIME]):
                    return False
                if any(x.op in ("switch", "symbol", "entry") for x in ex.walk([y], is_coordinate)):
                    return False
                slopes += pull([y], [ex.ONE], dynamics.coordinates)
        linear = not ex.depends(slopes, dynamics.coordinates)
        return dynamics.diffusive and linear and self.shares_bridges
