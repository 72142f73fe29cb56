"""The members' joint paths, for studies that need more than a price."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.engines.contract import Options, resolve
from elvjax.engines.joint.engine import JointMonteCarlo
from elvjax.engines.joint.simulation import member_prices
from elvjax.engines.price import basket_name
from elvjax.engines.valuation import chain_of, tabulated
from elvjax.errors import InputError
from elvjax.model.model import Model, Shares, require_model
from elvjax.numerics.sampling import Sampling
from elvjax.products import terms
from elvjax.products.custom import PathPayoff
from elvjax.programs.stage import sharing
from elvjax.programs.tracing import held_fixed

_PATHS = 32_768
# Of 8 bytes each, and held twice while the blocks are joined.
_MOST_NUMBERS = 2**29


def simulate(
    model: Model,
    basket: Shares | list[str],
    dates: Any,
    *,
    paths: int = _PATHS,
    seed: Any = 0,
    sampling: Sampling = "sobol",
    vol_factor: Float[ArrayLike, ""] | None = None,
    resolution: float = 1.0,
    underlying: str = "basket",
) -> Float[Array, "path date member"]:
    """The members' prices on the paths of `joint-mc`, as paths by dates by members.

    `basket` is shares by ticker, a list of tickers, or an index, whose members come in the model's
    order. `dates` is a rising list of dates, tenors or years, in which 0 is today. The paths keep
    each member's smile, and the basket's. For an `underlying` of "worst-of" or "best-of" they keep
    that of equal values of the members, as such a trade's do. The other keywords are those of
    `price`, and the paths are those of a `PathPayoff` on the same dates.

    It works under `jit`, `grad` and `vmap`. Derivatives are pathwise, so that of a payoff written
    on the result misses its jumps, which a `PathPayoff` would smooth.
    """
    require_model(model)
    shares, dates = (
        _members(model, terms.by_ticker(basket)),
        terms.several("dates", dates, terms.moment),
    )
    if not dates:
        raise InputError('`dates` is empty. Give a rising list, such as ["3m", "6m", "1y"].')
    options = Options(
        method=JointMonteCarlo.name, paths=paths, seed=seed, sampling=sampling,
        resolution=resolution, vol_factor=vol_factor,
    )  # fmt: skip
    if (size := int(paths) * len(dates) * len(shares)) > _MOST_NUMBERS:
        raise InputError(
            f"So many paths, dates and members would take {8e-9 * size:.0f} GB. Ask for fewer "
            "`paths`, and call again with another `seed` for more."
        )
    kind = terms.choice("underlying", underlying, ("basket", "worst-of", "best-of"))
    probe = PathPayoff(
        basket=shares, expiry=dates[-1], dates=dates, payoff=jnp.sum,
        underlying="members" if kind == "basket" else kind,
    )  # fmt: skip
    with sharing():
        view, contract, held, _ = resolve(model, probe, options)
        if contract.status == "settled":
            raise InputError("There are no paths to a last date of today. Give a later one.")
        view, contract, _ = tabulated(view, contract, chain_of(view, contract), basket_name(shares))
    legs = np.array([model.holdings(held).index(ticker) for ticker in shares])
    return member_prices(view, contract, legs, int(paths))


def _members(model: Model, shares: dict[str, Any]) -> dict[str, Any]:
    """The shares as they are or, for one index, its members in proportion."""
    if len(shares) > 1 or (index := next(iter(shares))) not in model.indices:
        return shares
    at = model.indices.index(index)
    weights, spots = held_fixed(lambda *known: known, model.index_weights, model.spots)
    return {model.members[row]: weights[at, row] / spots[row] for row in model.index_members[at]}
