"""What the first day's Greeks make of the market's move to the second day."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from elvjax.engines.contract import Resolved
from elvjax.engines.price import basket_name
from elvjax.kernels.gaussian import Gaussian, MatrixGaussian
from elvjax.market.market import Slice
from elvjax.model.distribution import Distribution
from elvjax.model.model import Model
from elvjax.risk.derivatives import Derivatives, Gradient
from elvjax.risk.quotes import VOL_POINT
from elvjax.risk.smile_readings import smile_readings
from elvjax.risk.transition import Transition
from elvjax.risk.vega import VolInputs, model_gradient


class Prediction:
    """Taylor's expansion of a price across a `Transition`: second order in spots, else first."""

    def __init__(self, transition: Transition) -> None:
        self._days, self._model = transition, transition.before

    def of(self, trade: Resolved) -> list[float]:
        """Return the profit of a trade of the first day from each of the five steps."""
        model, name = self._model, basket_name(trade.shares)
        derivatives = Derivatives(trade.basket, trade.contract, name, True, to_yields=True)
        gradient = derivatives.first_order()
        rows = model.selection(trade.shares).layout.rows
        is_held = np.array([ticker is not None for ticker in model.holdings(trade.shares)])
        moves = np.subtract(self._days.models[1].spots, model.spots)[rows] * is_held
        gamma = derivatives.gamma(derivatives.motion(moves, is_alone=is_held.sum() == 1))
        in_model = model_gradient(model, trade.shares, gradient.distribution)
        years = float(trade.contract.payoff.years)
        return [
            float(gradient.elapsed * self._days.elapsed),
            float(gradient.spots @ moves + gamma / 2),
            self._carry(gradient, rows, years),
            *self._vols_and_correlation(in_model, years),
        ]

    def _carry(self, gradient: Gradient, rows: np.ndarray, years: float) -> float:
        """Rho times each zero rate's move, and likewise for yields, which take in the dividends."""
        old, new = (jax.device_get(m.forwards.rows(rows)) for m in self._days.models[1:3])
        pillars = self._sooner(np.asarray(old.curve.years))
        rates = (new.curve.interest(pillars) - old.curve.interest(pillars)) / pillars

        def payouts(times: np.ndarray) -> Any:
            interest = new.curve.interest(times) - old.curve.interest(times)
            interest *= 1 if old.quanto is None else 1 - old.quanto.is_foreign
            return interest - np.log(new.growth(times) / old.growth(times))

        times = self._sooner(old.expiries.T)
        end = np.maximum(years, times[-1] + self._days.elapsed + 1e-3)
        yields, tails = (
            payouts(times) / times,
            (payouts(end) - payouts(times[-1])) / (end - times[-1]),
        )
        total = gradient.rates @ rates + np.sum(gradient.yields[0] * yields.T)
        total += gradient.yields[1] @ tails
        if gradient.fx is not None:
            total += gradient.fx[0] @ (new.quanto.fx_vols - old.quanto.fx_vols)
            total += gradient.fx[1] @ (new.quanto.fx_correlations - old.quanto.fx_correlations)
        return float(total)

    def _vols_and_correlation(self, gradient: Distribution, years: float) -> tuple[float, float]:
        """Each quote's vega times the move of its smile there, at a fixed moneyness.

        The vega with the kernels held counts as vols, and the rest of it as correlation. A model
        without quotes has one vega for each member, whose move is read at the money.
        """
        model, vols = self._model, VolInputs.of(self._model)
        if model.source is None:
            one, none = np.ones(1), np.full(1, np.nan)
            years = max(years, 1e-3)
            moves = self._moves(
                [Slice(t, years, "", 1.0, one, one, none, none) for t in vols.tickers]
            )
        else:
            moves = self._quote_moves
        held = vols.vegas(gradient, kernels=False)
        is_member = np.isin(np.array(vols.tickers)[vols.owners], model.members)
        from_vols = float(held @ (moves * is_member))
        if model.source is None or not model.indices:
            return from_vols, self._given_kernels(gradient)
        return from_vols, float(vols.vegas(gradient, kernels=True) @ moves) - from_vols

    @functools.cached_property
    def _quote_moves(self) -> np.ndarray:
        return self._moves(VolInputs.of(self._model).slices)

    def _moves(self, slices: Sequence[Slice]) -> np.ndarray:
        """The move in vol points of the smiles, at each quote's moneyness and expiry date."""
        days = self._days
        shared = set(days.before.tickers) & set(days.after.tickers)
        old, new = (
            smile_readings(m, slices, shared, days.elapsed) for m in (days.before, days.after)
        )
        return (new[0] - old[0]) / VOL_POINT

    def _given_kernels(self, gradient: Distribution) -> float:
        """The slopes in kernels that no index fixes, times their moves if they are of one kind."""
        before, after = self._days.before, self._days.after
        if not (_is_gaussian(before) and _is_gaussian(after)):
            trees = gradient.kernels, before.kernels.kernels, after.kernels.kernels
            shapes = [
                (jax.tree.structure(x), list(map(np.shape, jax.tree.leaves(x)))) for x in trees
            ]
            if shapes[1] != shapes[2]:
                return 0.0
            leaves = zip(*map(jax.tree.leaves, trees), strict=True)
            return float(sum(np.sum(slope * np.subtract(new, old)) for slope, old, new in leaves))
        is_shared = np.isin(before.members, after.members)
        names = np.array(before.members)[is_shared]
        moves, slopes = _matrix(after, names) - _matrix(before, names), gradient.kernels.correlation
        if before.kernels.is_matrix:
            return float(np.sum(slopes[0][np.ix_(is_shared, is_shared)] * moves))
        is_held = np.abs(np.asarray(gradient.log_slopes)).sum(axis=(1, 2))[is_shared] > 0
        pairs = np.outer(is_held, is_held) & ~np.eye(len(names), dtype=bool)
        return float(np.sum(slopes) * moves[pairs].sum() / max(pairs.sum(), 1))

    def _sooner(self, times: np.ndarray) -> np.ndarray:
        """The times to the same dates on the second day, where those are not past."""
        return times - self._days.elapsed * (times > self._days.elapsed + 1e-6)


def _is_gaussian(model: Model) -> bool:
    term = model.kernels
    return isinstance(term.kernels, Gaussian | MatrixGaussian) and len(term.years) == 1


def _matrix(model: Model, names: np.ndarray) -> np.ndarray:
    given = np.asarray(model.kernels.kernels.correlation)[0]  # pyright: ignore
    if not model.kernels.is_matrix:
        return np.where(np.eye(len(names), dtype=bool), 1.0, given)
    rows = [model.members.index(name) for name in names]
    return given[np.ix_(rows, rows)]
