"""What the pictures draw, as NumPy arrays."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.api.smile import Smile, smile
from elvjax.calibration.scores import SliceFit
from elvjax.errors import collected
from elvjax.kernels.gaussian import Gaussian
from elvjax.localvol.table import LocalVol
from elvjax.market.expiry import Expiry
from elvjax.market.weighting import quote_weights
from elvjax.model.basket_model import BasketModel
from elvjax.model.building import with_kernel
from elvjax.model.layout import OfMembers
from elvjax.model.model import Model, Shares
from elvjax.numerics.black import black_price, implied_deviation
from elvjax.programs.padding import pad_with_last, padded_size
from elvjax.programs.program import program

# Every curve has this many points, so that one compiled program draws them all.
_POINTS = 96

Curve = Float[np.ndarray, " point"]


def smile_across(model: Model, part: SliceFit) -> Smile:
    """The model's smile across the scored quotes of a slice."""
    strikes = part.quotes.strikes[part.scored] if part.scored.any() else part.quotes.strikes
    grid = np.geomspace(strikes.min(), strikes.max(), _POINTS)
    with collected():  # the picture chose these strikes, so warnings of them are dropped
        return smile(model, OfMembers(part.quotes.ticker), part.quotes.years, strikes=grid)


def smile_around(model: Model, basket: Shares, expiry: Expiry, low: float, high: float) -> Smile:
    """The smile from `low` to `high` standard deviations of the forward, with correlations."""
    central = smile(model, basket, expiry, moneyness=np.ones(_POINTS))
    deviation = central.vols[0] * np.sqrt(central.years)
    grid = central.forward * np.exp(deviation * np.linspace(low, high, _POINTS))
    with collected():
        return smile(model, basket, expiry, strikes=grid, correlations=True)


def density(found: Smile) -> tuple[Curve, Curve]:
    """Moneyness, and the density per unit of it (Breeden and Litzenberger, 1978)."""
    moneyness = np.asarray(found.moneyness)
    forward = np.divide(found.forward, found.spot)
    calls = np.asarray(black_price(forward, moneyness, found.years, found.vols))
    slopes = np.diff(calls) / np.diff(moneyness)
    return moneyness[1:-1], 2 * np.diff(slopes) / (moneyness[2:] - moneyness[:-2])


def local_vols(surface: LocalVol, years: float) -> tuple[Curve, Curve]:
    """Levels that the basket may well reach by that time, and the local vol at each."""
    levels = np.asarray(_likely_levels(surface, years))
    return levels, np.asarray(surface.vols(years, levels))


@program
def _likely_levels(surface: LocalVol, years: float) -> Array:
    return surface.levels(years, surface.deviation(years) * np.linspace(-2.2, 1.4, _POINTS))


def flat_fit(model: Model, part: SliceFit) -> SliceFit:
    """The same index quotes, fitted with one correlation for all pairs and strikes."""
    from scipy.optimize import minimize_scalar

    quotes, count = part.quotes, len(part.vols)
    strikes, weights = pad_with_last(quotes.strikes, padded_size(count, 64)), quote_weights(quotes)

    def vols_at(correlation: float) -> Curve:
        flat = with_kernel(model, Gaussian(float(correlation)), pattern=False)
        basket = flat.selection(OfMembers(quotes.ticker)).unplanned(quotes.years)
        return np.asarray(_vols(basket, quotes.years, strikes))[:count]

    def loss(correlation: float) -> float:
        # So thin a tail can leave a far strike with no value, and so with no vol.
        return float(np.sum((weights * (np.nan_to_num(vols_at(correlation)) - quotes.vols)) ** 2))

    with collected():
        best: Any = minimize_scalar(loss, bounds=(0.0, 0.999), options={"xatol": 1e-3})
        return SliceFit(quotes, vols_at(best.x), bool(best.success))


@program
def _vols(basket: BasketModel, years: float, strikes: Float[Array, " strike"]) -> Array:
    """Implied vols by the basket's pricer as it stands, since a test of it costs far more."""
    forward = basket.forward(years)
    values = basket.time_values(years, strikes) / forward
    return implied_deviation(jnp.log(strikes / forward), values) / jnp.sqrt(years)


def ordered_correlations(
    model: Model, years: float, labels: Mapping[str, str]
) -> tuple[list[str], Float[np.ndarray, "member member"]]:
    """The members, with like beside like, and the correlations of their normal scores.

    The order is that of average-linkage clustering, within each label if there are labels.
    """
    from scipy.cluster import hierarchy

    shares = dict.fromkeys(model.members, 1.0)
    legs = {ticker: leg for leg, ticker in enumerate(model.holdings(shares)) if ticker}
    rows = [legs[ticker] for ticker in model.members]
    matrix = np.asarray(model.selection(shares).unplanned(years).correlation(years))[
        np.ix_(rows, rows)
    ]
    distances = np.maximum(1 - matrix[np.triu_indices(len(rows), 1)], 0.0)
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average")).tolist()
    order.sort(key=lambda row: labels.get(model.members[row], ""))
    return [model.members[row] for row in order], matrix[np.ix_(order, order)]
