"""A model's fitted smiles, read at the moneyness of some quotes."""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.errors import InputError
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.market import Slice
from elvjax.model.model import Model
from elvjax.programs.padding import pad_with_last
from elvjax.programs.program import light_program
from elvjax.programs.tracing import array_library, on_host

# Quotes are read so many at a time, so that one program serves any chain.
_AT_ONCE = 64
# Beyond this many deviations an option has too little value to give a vol, or a vega.
_FURTHEST = 5.0


def own_surface(model: Model, ticker: str) -> MarginalSurface:
    """Return the fitted smiles of one member or index."""
    is_index = ticker in model.indices
    surface = model.index_surface if is_index else model.surface
    if surface is None:
        raise InputError(
            f"This model was saved without the smiles of {ticker}, which this risk needs. "
            "Calibrate again."
        )
    row = (model.indices if is_index else model.members).index(ticker)
    return jax.tree.map(lambda leaf: leaf[row : row + 1], on_host(surface))


def smile_readings(
    model: Model, slices: Sequence[Slice], tickers: Collection[str], elapsed: float = 0.0
) -> Float[Any, "2 quote"]:
    """Return the model's vol at each quote's log moneyness, and the vol's slope in that.

    Both are 0 but for the quotes of `tickers`. An expiry is read so many years sooner as have
    `elapsed`, unless it would then be past.
    """
    surfaces, found = {ticker: own_surface(model, ticker) for ticker in tickers}, []
    for part in slices:
        k, years = part.log_moneyness, part.years - elapsed * (part.years > elapsed + 1e-6)
        if part.ticker not in surfaces:
            found.append(np.zeros((2, len(k))))
            continue
        for first in range(0, len(k), _AT_ONCE):
            some = k[first : first + _AT_ONCE]
            read = _read(surfaces[part.ticker], np.float64(years), pad_with_last(some, _AT_ONCE))
            found.append(on_host(read)[:, : len(some)])
    return array_library(found).concatenate(found, axis=1)


@light_program
def _read(
    surface: MarginalSurface, years: Float[Any, ""], k: Float[Any, " quote"]
) -> Float[Array, "2 quote"]:
    smile = Marginal(surface.at(years).log_slopes[0])
    k = jnp.clip(k, *smile.quantile(np.array([-_FURTHEST, _FURTHEST])))
    return jnp.stack(jax.jvp(lambda k: smile.vols(k, years), (k,), (jnp.ones_like(k),)))
