"""The calibrated model."""

import datetime
import functools
import math
import weakref
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.basket.quadrature import diffuse_until
from elvjax.errors import InputError, unknown
from elvjax.kernels.copula import KernelTerm
from elvjax.kernels.gaussian import MatrixGaussian
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.curve import RateCurve
from elvjax.model.basket_model import BasketModel
from elvjax.model.layout import Layout, lay_out
from elvjax.model.source import Source
from elvjax.numerics.precision import is_traced, require_float64

Shares = Mapping[str, float] | str

# By the id of each living model, the basket that was last picked from it.
_last_picked: dict[int, tuple[Layout, tuple]] = {}


class Model(eqx.Module):
    """Marginals for every member, a kernel for every expiry, and what they were fitted to.

    A pytree whose leaves are all floats, so `jax.grad` of a price is a Model of sensitivities.
    Arrays by ticker follow `tickers`: the members, then the indices. `yields` are the continuous
    dividend yields that give each forward at `expiries`, and `index_weights` are shares of value.
    `sectors` numbers each member's sector, 0 for none, and is empty where there is no pattern.
    """

    members: tuple[str, ...] = eqx.field(static=True)
    indices: tuple[str, ...] = eqx.field(static=True)
    index_members: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    sectors: tuple[int, ...] = eqx.field(static=True)
    date: datetime.date | None = eqx.field(static=True)
    spots: Float[Array, " ticker"]
    expiries: Float[Array, "ticker expiry"]
    yields: Float[Array, "ticker expiry"]
    index_weights: Float[Array, "index member"]
    curve: RateCurve
    surface: MarginalSurface
    kernels: KernelTerm
    source: Source | None

    @property
    def tickers(self) -> tuple[str, ...]:
        return self.members + self.indices

    def __repr__(self) -> str:
        kernel = type(self.kernels.kernels).__name__
        return f"Model({len(self.members)} members, indices {list(self.indices)}, {kernel} kernel)"

    def holdings(self, shares: Shares) -> tuple[str | None, ...]:
        """The ticker of each entry of `basket(shares).spots`; None where nothing is held."""
        layout = self._layout(shares)
        tickers = self.tickers
        return tuple(
            tickers[row] if held else None
            for row, held in zip(layout.rows.tolist(), layout.shares.tolist(), strict=True)
        )

    def leg_rows(self, shares: Shares) -> Int[np.ndarray, " leg"]:
        """The member behind each leg of `basket(shares)`."""
        layout = self._layout(shares)
        return layout.rows[: len(layout.real)]

    def basket(self, shares: Shares, years: Float[ArrayLike, ""] = 1.0) -> BasketModel:
        """The model of one basket, to be used out to about `years`."""
        require_float64()
        layout = self._layout(shares)
        *picked, kernels, until = self._picked(layout)
        diffuse = years < until if is_traced(years, until) else np.asarray(years) < until
        if layout.few:
            scheme = "fourier"
        elif is_traced(diffuse):
            scheme = "either"
        else:
            scheme = "cumulants" if diffuse else "fourier"
        shares_held, spots, expiries, yields, index_weights, surface = picked
        return BasketModel(
            shares_held, spots, expiries, yields, index_weights, self.curve, surface,
            kernels or self.kernels, layout.sectors, diffuse, scheme, layout.two_sided,
        )  # fmt: skip

    def _picked(self, layout: Layout) -> tuple:
        """Picking costs as much as a price, so a run of calls on one basket does it once."""
        last = _last_picked.get(id(self))
        if last is not None and last[0] is layout:
            return last[1]
        arrays = (self.spots, self.expiries, self.yields, self.index_weights, self.surface)
        *picked, until = _pick(
            arrays, self.kernels, layout.rows, layout.shares, layout.real, layout.sectors
        )
        if is_traced(picked, until):
            return *picked, until
        if last is None:
            weakref.finalize(self, _last_picked.pop, id(self), None)
        _last_picked[id(self)] = last = layout, (*picked, float(until))
        return last[1]

    def _layout(self, shares: Shares) -> Layout:
        pairs = ((shares, 1.0),) if isinstance(shares, str) else tuple(shares.items())
        return _checked_layout(self.tickers, self.index_members, self.sectors, pairs)


@functools.lru_cache(maxsize=256)
def _checked_layout(
    tickers: tuple[str, ...],
    index_members: tuple[tuple[int, ...], ...],
    sectors: tuple[int, ...],
    pairs: tuple[tuple[str, float], ...],
) -> Layout:
    rows = {ticker: row for row, ticker in enumerate(tickers)}
    held = np.zeros(len(tickers))
    for ticker, count in pairs:
        if ticker not in rows:
            raise unknown("ticker", ticker, tickers)
        if not math.isfinite(count):
            raise InputError(f"The basket holds {count} shares of {ticker}. Give a finite number.")
        held[rows[ticker]] = count
    if not held.any():
        raise InputError(f"The basket is empty. Give shares by ticker, such as {tickers[0]}=1.")
    return lay_out(held, index_members, sectors)


@jax.jit
def _pick(
    arrays: tuple[Array, Array, Array, Array, MarginalSurface],
    kernels: KernelTerm,
    rows: Int[np.ndarray, " holding"],
    shares: Float[np.ndarray, " holding"],
    real: Bool[np.ndarray, " leg"],
    sectors: Int[np.ndarray, " block"] | None,
) -> tuple:
    spots, expiries, yields, index_weights, surface = arrays
    count = len(real)
    legs, indices = rows[:count], rows[count:] - len(surface.years)
    surface = jax.tree.map(lambda leaf: leaf[legs], surface)
    weights = (
        index_weights[indices[:, None], legs] * real if len(indices) else jnp.zeros((0, count))
    )
    values = shares * spots[rows]
    amounts = values[:count] + values[count:] @ weights
    cohesions = kernels.cohesions.max(axis=(0, 1))
    until = diffuse_until(*jax.lax.stop_gradient((amounts, surface, sectors, cohesions)))
    narrowed = None
    if isinstance(kernels.kernels, MatrixGaussian):
        matrices = kernels.kernels.correlation[:, legs[:, None], legs]
        matrices = jnp.where(real[:, None] & real, matrices, jnp.eye(count))
        narrowed = KernelTerm(kernels.years, MatrixGaussian(matrices), kernels.cohesions)
    return shares, spots[rows], expiries[rows], yields[rows], weights, surface, narrowed, until
