"""The local volatility that reprices implied quotes.

It has a row for each time of the quotes, and a knot at each strike. Row by row, it is fitted so that
Dupire's equation gives the quotes, as in Andreasen and Huge (2011) and Lipton and Sepp (2011). Any such
surface is free of arbitrage. A slight penalty on its bends settles what the quotes leave open.
"""

from __future__ import annotations

import functools

import numpy as np

from workers import matrices
from workers.compiler.native import arrays
from workers.finance.market_data.forward_equation import ForwardEquation
from workers.finance.market_data.quotes import BadQuote, Quotes
from workers.finance.market_data.surfaces import WING_KNOTS

_FAINT = 0.01
"""A quote whose vega is below this share of that at the money, 3 standard deviations out, fades."""
_BEND = 2e-3
"""As a relative error in a quote, the cost of a unit change in the slope of log volatility. The slope
is per standard deviation of the asset."""
_RISE, _WING_RISE = 5e-4, 2.5e-3
"""The same for a unit rise in log volatility from one knot to the next, and beyond the strikes."""
_NUDGE = 1e-4
_LONGEST_MOVE = 0.7
_MOST_MOVES, _MOST_HALVINGS = 60, 8
_SETTLED = 1e-6
_WORST_MISS = 0.0025
"""Quotes that the fit misses by more than a quarter of a volatility point are refused."""


class LocalFit:
    def __init__(self, quotes: Quotes) -> None:
        """Raises BadQuote if the quotes hold an arbitrage, or no local volatility gives them."""
        quotes.check()
        self._quotes, self._equation = quotes, ForwardEquation(quotes)
        faint = _FAINT * quotes.largest_vegas
        self._scales = np.sqrt(quotes.vegas * quotes.vegas + faint * faint)
        calls, logs = self._equation.payoffs, []
        for row in range(len(quotes.calls)):
            logs.append(self._fitted(calls, row))
            calls = self._equation.advance(calls, row, arrays.exp(logs[-1])[:, None])
        self.volatilities = arrays.exp(np.array(logs))
        """By time and knot."""
        self.misses = np.abs(self._errors_of(quotes, self._equation))
        """How far each quote is from the model's implied volatility."""
        if not self.misses.max() <= _WORST_MISS:
            row, column = np.unravel_index(self.misses.argmax(), self.misses.shape)
            raise BadQuote(
                quotes.surface,
                int(row),
                int(column),
                f"is {100 * self.misses.max():.2g} volatility points from the nearest smooth surface "
                "that is free of arbitrage. Correct that quote, or one beside it.",
            )

    def _errors(self, calls: np.ndarray, row: int) -> np.ndarray:
        """Each quote's error, about as a volatility, for each column of calls."""
        gaps = self._equation.at_strikes(calls, row) - self._quotes.calls[row, :, None]
        return np.asarray(gaps / self._scales[row, :, None])

    def _errors_of(self, quotes: Quotes, equation: ForwardEquation) -> np.ndarray:
        """The errors of the fitted volatilities, in a market that may have moved."""
        calls, found = equation.payoffs, []
        for row, own in enumerate(self.volatilities):
            calls = equation.advance(calls, row, own[:, None])
            found.append(equation.at_strikes(calls, row)[:, 0])
        return np.asarray((np.array(found) - quotes.calls) / self._scales)

    def _penalties(self, row: int) -> np.ndarray:
        """A matrix that gives, from a row's logarithms, its weighted bends and rises."""
        surface = self._quotes.surface
        spread = min(surface.implied[row]) * np.sqrt(surface.times[row])
        gaps = np.diff(arrays.log(np.array(surface.knots))) / spread
        rises = np.diff(np.eye(len(surface.knots)), axis=0)
        weights = np.pad(
            np.full(len(surface.strikes) - 1, _RISE), WING_KNOTS, constant_values=_WING_RISE
        )
        bends = _BEND * np.diff(rises / gaps[:, None], axis=0)
        return np.asarray(np.vstack([bends, weights[:, None] * rises]) * min(surface.implied[row]))

    def _first_guess(self, row: int) -> np.ndarray:
        """The logarithm of each strike's forward volatility, within bounds."""
        surface = self._quotes.surface
        times, variances = (0.0, *surface.times), np.square(surface.implied)
        gain = variances[row] * times[row + 1] - variances[row - 1] * times[row]
        forward = np.clip(gain / (times[row + 1] - times[row]), variances[row] / 4, 4 * variances[row])
        return np.pad(arrays.log(forward) / 2, WING_KNOTS, "edge")

    def _fitted(self, calls: np.ndarray, row: int) -> np.ndarray:
        """The logarithms of a row's volatilities, by Gauss and Newton."""
        logs, penalties = self._first_guess(row), self._penalties(row)
        nudges = _NUDGE * np.eye(len(logs))
        shares = np.append(0, np.ldexp(1.0, -np.arange(_MOST_HALVINGS - 1)))

        def residuals(trials: np.ndarray) -> np.ndarray:
            errors = self._errors(self._equation.advance(calls, row, arrays.exp(trials.T)), row)
            return np.hstack([errors.T, matrices.gram(trials, penalties)])

        for _ in range(_MOST_MOVES):
            found = residuals(np.vstack([logs, logs + nudges]))
            slopes = (found[1:] - found[0]) / _NUDGE
            move = -matrices.solve(matrices.gram(slopes, slopes), matrices.total(slopes * found[0]))
            size = np.abs(move).max()
            if size < _SETTLED:
                return np.asarray(logs + move)
            trials = logs + shares[:, None] * (move * min(_LONGEST_MOVE / size, 1))
            best = matrices.total(np.square(residuals(trials))).argmin()
            if best == 0:
                break
            logs = trials[best]
        return logs

    @functools.cached_property
    def _slopes(self) -> list[np.ndarray]:
        """For each row, the slopes of its errors in the logarithms of it and the rows before."""
        calls, found = self._equation.payoffs, []
        for row, own in enumerate(self.volatilities):
            nudged = own[:, None] * (1 + _NUDGE * np.eye(len(own)))
            kept = self._equation.advance(calls, row, own[:, None])
            calls = np.hstack([kept, self._equation.advance(calls[:, :1], row, nudged)])
            errors = self._errors(calls, row)
            found.append((errors[:, 1:] - errors[:, :1]) / _NUDGE)
        return found

    def _response(self, errors: np.ndarray) -> np.ndarray:
        """How the volatilities move, for each column of changes in the errors by time and strike."""
        moves = np.zeros((0, errors.shape[-1]))
        for row, slopes in enumerate(self._slopes):
            earlier, own = slopes[:, : len(moves)], slopes[:, len(moves) :].T
            left = errors[row] + matrices.gram(earlier, np.ascontiguousarray(moves.T))
            whole = np.hstack([own, self._penalties(row).T])
            pull = matrices.gram(np.ascontiguousarray(own), np.ascontiguousarray(left.T))
            moves = np.vstack([moves, -matrices.solve(matrices.gram(whole, whole), pull)])
        return np.asarray(moves * self.volatilities.reshape(-1, 1))

    def response_to_quotes(self, changes: np.ndarray) -> np.ndarray:
        """How the volatilities move, for each column of small changes in the quotes."""
        weights = -self._quotes.vegas / self._scales
        return self._response(weights[..., None] * changes.reshape(*weights.shape, -1))

    def response_to_markets(self, moved: list[Quotes]) -> np.ndarray:
        """The same for the changes to each of these markets, whose forwards differ slightly."""
        here = self._errors_of(self._quotes, self._equation)
        errors = [self._errors_of(own, ForwardEquation(own)) - here for own in moved]
        return self._response(np.stack(errors, axis=-1))


fit_to = functools.lru_cache(128)(LocalFit)
