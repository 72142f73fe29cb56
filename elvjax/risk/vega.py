"""Vega: a gradient in a basket's marginals and kernels, carried back to the vols."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from elvjax.calibration.pull_back import KernelPullBack, SmileGradient, SmilePullBack
from elvjax.calibration.refit import check_differentiable, refit
from elvjax.errors import InputError, listing
from elvjax.kernels.gaussian import MatrixGaussian
from elvjax.market.market import Slice
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.programs.tracing import array_library, is_traced, on_host
from elvjax.risk.derivatives import distribution
from elvjax.risk.parallel_shift import at_zero_shift, shift_gradient
from elvjax.risk.quotes import VOL_POINT

Vols = Float[Any, " vol"]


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

    def by_ticker(self, vega: Float[ArrayLike, "*batch vol"]) -> Float[ArrayLike, "*batch ticker"]:
        """Sum the vegas of each ticker's vols."""
        count = len(self.tickers)
        if is_traced(vega):
            return jax.ops.segment_sum(jnp.transpose(vega), self.owners, count).T
        return np.apply_along_axis(lambda row: np.bincount(self.owners, row, count), -1, vega)


class Vegas:
    """Turns gradients in a model's marginals and kernels into vegas per point, in two steps.

    There is one kind of vega for each entry of `kernels`: if it is false, the kernels are held
    while the smiles are refitted. `to_smiles` takes one gradient, and `to_vols` the results of all
    `runs` of it together. Both take the vols first, so that a second derivative can move them.
    """

    def __init__(self, model: Model, kernels: Sequence[bool] = (True,), runs: int = 1) -> None:
        self._model, self._kinds = model, len(kernels)
        if model.source is not None:
            check_differentiable(model)
            self._through_kernels = [KernelPullBack(model, refitted) for refitted in kernels]
            self._through_smiles = SmilePullBack(model, runs * len(kernels))

    def to_smiles(self, vols: Vols, gradient: tuple[Any, Any]) -> SmileGradient:
        """Carry a gradient in the marginals and kernels back through the kernels' calibration.

        The result has a leading axis for the kinds of vega, and `to_vols` finishes it.
        """
        if self._model.source is None:
            shifts = on_host(shift_gradient(self._model.surface, jnp.asarray(vols), gradient[0]))
            kinds = [SmileGradient(np.zeros((0, 0)), shifts)] * self._kinds
        else:
            kinds = [pull_back(vols, gradient) for pull_back in self._through_kernels]
        return jax.tree.map(lambda *rows: array_library(rows).stack(rows), *kinds)

    def to_vols(self, vols: Vols, gradients: SmileGradient) -> Float[Any, "*batch vol"]:
        """The vega to each vol, with the leading axes of `gradients`."""
        if self._model.source is None:
            return VOL_POINT * gradients.vols
        slopes, held = gradients
        rows = SmileGradient(slopes.reshape(-1, *slopes.shape[-2:]), held.reshape(-1, len(vols)))
        vegas = VOL_POINT * self._through_smiles(vols, rows)
        return (vegas * _from_optima(self._model, vegas)).reshape(held.shape)


def _from_optima(model: Model, vegas: Float[Any, "gradient quote"]) -> Any:
    """Return 1 if the vegas rest on searches that converged. Else raise, or give NaN if traced.

    A kernel that did not converge makes them NaN by itself. A smile counts if it bears more than a
    hundredth of their absolute sum.
    """
    assert model.source is not None
    record, xp = model.source.record, array_library(vegas)
    if model.source.converged:
        return 1.0
    counts = np.array([count for _, _, count in record.slices], int)
    sizes = xp.abs(vegas).sum(axis=0)
    is_sound = sizes @ np.repeat(~record.smiles_converged, counts) <= 0.01 * sizes.sum()
    if is_traced(is_sound):
        return xp.where(is_sound, 1.0, np.nan)
    if is_sound:
        return 1.0
    touched = np.add.reduceat(np.asarray(sizes), np.cumsum(counts) - counts) != 0
    is_index = np.array([ticker in model.indices for ticker, _, _ in record.slices])
    no_kernel = np.isin(record.years, np.asarray(model.kernels.years)[~record.kernels_converged])
    stopped = np.flatnonzero(touched & (~record.smiles_converged | (is_index & no_kernel)))
    raise InputError(
        "This trade has no vega, because the calibration did not converge at "
        f"{listing(' '.join(record.slices[at][:2]) for at in stopped)}. Calibrate again with a "
        "larger most_steps, or with the default optimiser."
    )


def with_distribution(
    model: Model, shares: Shares, basket: BasketModel, whole: tuple[Any, Any]
) -> BasketModel:
    """The basket, with its rows taken from `whole`: all members' marginals, and the kernels."""
    rows = distribution(eqx.tree_at(distribution, model, whole).selection(shares).unplanned(0.0))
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
