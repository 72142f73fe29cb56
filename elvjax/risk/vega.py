"""Vega: a gradient in a basket's marginals and kernels, carried back to the vols."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from elvjax.calibration.pull_back import PullBack
from elvjax.calibration.refit import check_differentiable, refit
from elvjax.kernels.gaussian import MatrixGaussian
from elvjax.market.market import Slice
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.numerics.precision import is_traced, on_host
from elvjax.risk.derivatives import distribution
from elvjax.risk.parallel_shift import at_zero_shift, shift_gradient
from elvjax.risk.quotes import VOL_POINT

Vols = Float[ArrayLike, " vol"]


class VolInputs:
    """The vols that a model is a function of, and that function at today's `values`.

    For a calibrated model they are its quotes, and the function is the calibration. For any other
    they are a parallel shift of each member's smiles. `owners` holds each one's row in `tickers`.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.slices: list[Slice] = [] if model.source is None else list(model.source.quotes())
        if model.source is None:
            self.tickers = model.members
            self.owners: Int[np.ndarray, " vol"] = np.arange(len(model.members))
            self.values = np.zeros(len(model.members))
        else:
            self.tickers = tuple(dict.fromkeys(part.ticker for part in self.slices))
            rows = {ticker: row for row, ticker in enumerate(self.tickers)}
            counts = [len(part.strikes) for part in self.slices]
            self.owners = np.repeat([rows[part.ticker] for part in self.slices], counts)
            self.values = model.source.quoted_vols

    def distribution(self, vols: Vols) -> tuple[Any, Any]:
        """The model's marginals and kernels, with their derivatives in `vols` at today's values."""
        if self.model.source is None:
            return at_zero_shift(self.model.surface, vols), self.model.kernels
        return distribution(refit(self.model, vols))

    def vega_of(self, kernels: bool = True) -> Callable[[Vols, tuple[Any, Any]], Vols]:
        """The function that turns a gradient in the marginals and kernels into vegas per point.

        It takes the vols first, so that a second derivative can move them. If `kernels` is false,
        the kernels are held while the smiles are refitted.
        """
        if self.model.source is None:
            pull_back = functools.partial(shift_gradient, self.model.surface)
            return lambda vols, gradient: (
                VOL_POINT * on_host(pull_back(jnp.asarray(vols), gradient[0]))
            )
        check_differentiable(self.model)
        to_vols = PullBack(self.model, kernels)
        return lambda vols, gradient: VOL_POINT * to_vols(vols, gradient)

    def by_ticker(self, vega: Vols) -> Float[ArrayLike, " ticker"]:
        """Sum the vegas of each ticker's vols."""
        if is_traced(vega):
            return jax.ops.segment_sum(vega, self.owners, len(self.tickers))
        return np.bincount(self.owners, np.asarray(vega), len(self.tickers))


def with_distribution(
    model: Model, shares: Shares, basket: BasketModel, whole: tuple[Any, Any]
) -> BasketModel:
    """The basket, with its rows taken from `whole`: all members' marginals, and the kernels."""
    rows = distribution(eqx.tree_at(distribution, model, whole).basket(shares))
    return eqx.tree_at(distribution, basket, rows)


def model_gradient(
    model: Model, shares: Shares, basket: BasketModel, gradient: tuple[Any, Any]
) -> tuple[Any, Any]:
    """Put a gradient in the basket's marginals and kernels into the whole model's rows.

    The part for a correlation pattern is of no use, since no vol moves it, and may keep the
    basket's rows.
    """
    if not is_traced(model, gradient) and not isinstance(model.kernels.kernels, MatrixGaussian):
        # The basket has only picked rows, and to undo that by autodiff costs as much as a price.
        def spread(whole: Any, part: Any) -> np.ndarray:
            rows = np.zeros(whole.shape)
            np.add.at(rows, model.leg_rows(shares), np.asarray(part))
            return rows

        return jax.tree.map(spread, model.surface, gradient[0]), gradient[1]

    def picked(whole: tuple[Any, Any]) -> tuple[Any, Any]:
        return distribution(with_distribution(model, shares, basket, whole))

    return jax.vjp(picked, distribution(model))[1](gradient)[0]
