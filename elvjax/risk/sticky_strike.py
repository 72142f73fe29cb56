"""What a delta gains when the quotes' vols stay at their strikes, and not at their moneyness.

If the spot rises by dS, a strike's log moneyness k falls by dS / S. So the smile in moneyness
rises by its own slope times that, and the price by the vega to each quote times that rise.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.model.distribution import Distribution
from elvjax.model.model import Model
from elvjax.programs.program import program
from elvjax.programs.tracing import array_library, on_host
from elvjax.risk.parallel_shift import slide_rates
from elvjax.risk.quotes import VOL_POINT
from elvjax.risk.smile_readings import smile_readings
from elvjax.risk.vega import VolInputs


def skew_gains(
    vols: VolInputs, tickers: Sequence[str], vegas: Any, gradient: Distribution
) -> Float[Any, " ticker"]:
    """Return that gain for each of `tickers`, per unit of its spot.

    `vegas` are by quote. A model that has no quotes slides its smiles themselves, by `gradient`.
    """
    model: Model = vols.model
    spots = on_host(model.spots)[np.array([model.tickers.index(name) for name in tickers])]
    if model.source is None:
        gains = on_host(_gains_of_smiles(model.surfaces, gradient.all_slopes))
    else:
        slopes = smile_readings(model, vols.slices, tickers)[1]
        gains = vols.by_ticker(vegas * slopes / VOL_POINT)
    own = [gains[vols.tickers.index(name)] if name in vols.tickers else 0.0 for name in tickers]
    return array_library(own).asarray(own) / spots


@program
def _gains_of_smiles(
    surface: Any, gradient: Float[Array, "name expiry slope"]
) -> Float[Array, " name"]:
    rates = jax.lax.map(jax.vmap(slide_rates), surface.marginals)
    return jnp.sum(rates * gradient, axis=(1, 2))
