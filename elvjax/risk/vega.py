"""Vega: a gradient in a basket's marginals and kernels, carried back to the vols."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from elvjax.calibration.jacobian import CalibrationJacobian
from elvjax.calibration.refit import CALIBRATION, calibration_settings, padded_vols, refit
from elvjax.errors import InputError, listing
from elvjax.market.market import Slice
from elvjax.model.basket_model import BasketModel
from elvjax.model.distribution import Distribution, distribution
from elvjax.model.model import Model, Shares
from elvjax.model.selection import leg_risks, of_index_legs
from elvjax.programs.stage import replaced, whole
from elvjax.programs.threads import in_background
from elvjax.programs.tracing import array_library, is_eager, is_traced, on_host, scatter_add
from elvjax.risk.parallel_shift import at_zero_shift, shift_gradient
from elvjax.risk.quotes import VOL_POINT

Vols = Float[Any, " vol"]


class VolInputs:
    """The vols that a model is a function of, and that function at today's `values`.

    For a calibrated model they are its quotes, and the function is the calibration. For any other
    they are a parallel shift of each ticker's smiles. `owners` holds each one's row in `tickers`.
    """

    def __init__(self, model: Model) -> None:
        self.model, self._prepared = model, set()
        self.slices: list[Slice] = [] if model.source is None else list(model.source.quotes())
        self._is_kept = False
        if model.source is None:
            self.tickers = model.members if model.index_surface is None else model.tickers
            self.owners: Int[np.ndarray, " vol"] = np.arange(len(self.tickers))
            self.values = np.zeros(len(self.tickers))
            return
        self.tickers = tuple(dict.fromkeys(part.ticker for part in self.slices))
        rows = {ticker: row for row, ticker in enumerate(self.tickers)}
        counts = [len(part.strikes) for part in self.slices]
        self.owners = np.repeat([rows[part.ticker] for part in self.slices], counts)
        self.values = model.source.quoted_vols
        self._is_kept = CalibrationJacobian.serves(model) and is_eager(model)

    @staticmethod
    def of(model: Model) -> "VolInputs":
        """Return the model's own, which all of its trades share."""
        return model.kept("vols", lambda: VolInputs(model))

    def prepare(self, kernels: bool) -> None:
        """Start to compile what `vegas` needs, in the background."""
        if self._is_kept and kernels not in self._prepared:
            self._prepared.add(kernels)
            in_background(lambda: CalibrationJacobian.of(self.model).prepare(kernels))

    def refitted(self, vols: Vols) -> Distribution:
        """The model's marginals and kernels, with their derivatives in `vols` at today's values."""
        model = self.model
        if model.source is not None:
            return distribution(refit(model, vols))
        shifted = at_zero_shift(model.surfaces, vols).marginals.log_slopes
        return distribution(model).with_all_slopes(shifted)

    def vegas(self, gradient: Distribution, kernels: bool, vols: Any = None) -> Vols:
        """Turn a gradient in the model's marginals and kernels into the vega to each vol.

        If `kernels` is false, they are held while the smiles are refitted. `vols` are the `values`,
        where a second derivative moves them.
        """
        model, vols = self.model, self.values if vols is None else vols
        if model.source is None:
            return VOL_POINT * on_host(shift_gradient(model.surfaces, vols, gradient.all_slopes))
        if self._is_kept and is_eager(gradient, vols):
            slopes = CalibrationJacobian.of(model).backward(gradient, kernels)
        elif kernels and model.source.settings.objective == "own":
            slopes = on_host(jax.vjp(self.refitted, vols)[1](gradient)[0])
        else:
            settings = calibration_settings(model, kernels)
            slopes = CALIBRATION.backward(padded_vols(vols), settings, whole, gradient)
            slopes = on_host(slopes)[: len(self.values)]
        return VOL_POINT * slopes * _from_optima(model, slopes) * model.source.guarded.validity()

    def by_ticker(self, vegas: Vols) -> Float[Array | np.ndarray, " ticker"]:
        """Sum the vegas of each ticker's vols."""
        return scatter_add((len(self.tickers),), self.owners, vegas)


def _from_optima(model: Model, vegas: Vols) -> Any:
    """Return 1 if the vegas rest on searches that converged. Else raise, or give NaN if traced.

    A kernel that did not converge makes them NaN by itself. A smile counts if it bears more than a
    hundredth of their absolute sum.
    """
    assert model.source is not None
    record, xp = model.source.record, array_library(vegas)
    if model.source.converged:
        return 1.0
    counts = np.array([count for _, _, count in record.slices], int)
    sizes = xp.abs(vegas)
    is_sound = sizes @ np.repeat(~record.smiles_converged, counts) <= 0.01 * sizes.sum()
    if is_traced(is_sound):
        return xp.where(is_sound, 1.0, np.nan)
    if is_sound:
        return 1.0
    touched = np.add.reduceat(np.asarray(sizes), np.cumsum(counts) - counts) != 0
    is_index = np.array([ticker in model.indices for ticker, _, _ in record.slices])
    unsettled = np.asarray(model.kernels.years)[np.flatnonzero(~record.kernels_converged)]
    no_kernel = np.isin(record.years, unsettled)
    stopped = np.flatnonzero(touched & (~record.smiles_converged | (is_index & no_kernel)))
    raise InputError(
        "This trade has no vega, because the calibration did not converge at "
        f"{listing(' '.join(record.slices[at][:2]) for at in stopped)}. Calibrate again with a "
        "larger most_steps, or with the default optimiser."
    )


def with_distribution(
    model: Model, shares: Shares, basket: BasketModel, moved: Distribution
) -> BasketModel:
    """The basket, with its rows of the whole model's distribution. No vol moves a given matrix."""
    own = distribution(basket) if model.kernels.is_matrix else moved
    rows = own._replace(log_slopes=moved.all_slopes[model.leg_rows(shares)], index_slopes=None)
    return replaced(basket, distribution, rows)


def model_gradient(model: Model, shares: Shares, gradient: Distribution) -> Distribution:
    """Put a gradient in a basket's marginals and kernels into the whole model's rows."""
    like, legs, kernels = distribution(model), model.leg_rows(shares), gradient.kernels
    if model.kernels.is_matrix and legs.max() >= len(model.members):
        kernels = _through_index_legs(model, shares, kernels)
    elif model.kernels.is_matrix:
        # Padding repeats a leg, and stands in the basket's matrix as an unrelated one.
        real = model.selection(shares).layout.real
        pairs, slopes = (0, legs[:, None], legs), kernels.correlation[0] * np.outer(real, real)
        kernels = jax.tree.map(
            lambda matrix: scatter_add(matrix.shape, pairs, slopes), like.kernels
        )
    rows = len(model.members if like.index_slopes is None else model.tickers)
    log_slopes = scatter_add((rows, *like.log_slopes.shape[1:]), legs, gradient.log_slopes)
    found = like._replace(kernels=kernels, fund_parameters=gradient.fund_parameters)
    return found.with_all_slopes(log_slopes)


def _through_index_legs(model: Model, shares: Shares, gradient: Any) -> Any:
    """Carry a gradient in the legs' correlation matrix back to the members'."""
    layout = model.selection(shares).layout
    risks = leg_risks(model.index_weights, model.surface, layout.rows, layout.real)
    places = np.array(layout.index_legs)
    _, pull_back = jax.vjp(lambda term: of_index_legs(term, risks, places).kernels, model.kernels)
    return pull_back(gradient)[0].kernels
