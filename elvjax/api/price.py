"""The price of one trade, and the local volatility behind it."""

import dataclasses
from typing import Any

from jaxtyping import ArrayLike, Float

from elvjax.api.options import options_of
from elvjax.engines.cautions import tell_of_model_limits
from elvjax.engines.contract import resolve
from elvjax.engines.limits import within_range
from elvjax.engines.price import Price, as_price, basket_name, priced
from elvjax.engines.quadrature import Quadrature
from elvjax.engines.valuation import present_value
from elvjax.localvol.dupire import local_vol_chain
from elvjax.localvol.stochastic import StochasticLocalVol
from elvjax.localvol.table import LocalVol
from elvjax.market.expiry import Expiry
from elvjax.model.model import Model, Shares, require_model
from elvjax.numerics.sampling import Estimate, Sampling
from elvjax.products import terms
from elvjax.products.product import Product
from elvjax.programs.stage import sharing
from elvjax.programs.tracing import linearised


def price(
    model: Model,
    product: Product,
    *,
    method: str = "auto",
    paths: int | None = None,
    seed: Any = 0,
    sampling: Sampling = "sobol",
    resolution: float = 1.0,
    stochastic_vol: StochasticLocalVol | None = None,
    vol_factor: Float[ArrayLike, ""] | None = None,
    closes: Any = None,
) -> Price:
    """The product's present value. It works under `jit`, `grad` and `vmap`.

    `method` is "quadrature", "mc" (the members at expiry), "pde" or "local-vol-mc" (both on the
    basket's local vol), "joint-mc" (the members' paths), or "auto" for the first of them that can
    price the product. `paths`, `seed` (a whole number or a JAX key) and `sampling` ("sobol" or
    "random") steer those that sample.
    `resolution` scales the nodes and time steps, and a `StochasticLocalVol` as `stochastic_vol`
    adds its factor to the basket's local vol. `vol_factor` is the long-run deviation of the log of
    the members' common vol factor on joint paths: by default it is fitted for a model with an
    index, and 0 for one with a given correlation. `closes` are what `calibrate` takes as `history`,
    and carry a trade from its `start` to today.
    """
    options = options_of(
        method=method, paths=paths, seed=seed, sampling=sampling, resolution=resolution,
        stochastic_vol=stochastic_vol, vol_factor=vol_factor, closes=closes,
    )  # fmt: skip
    with sharing():
        basket, contract, _, state = trade = resolve(model, product, options)
        searched = model.origin and model.origin.dear_methods
        if searched is None or contract.engine is Quadrature:
            return priced(trade)
        searched.add(contract.method)
        # A search wants the slope in each of many parameters, and one way back gives them all.
        return as_price(Estimate(*linearised(present_value, basket, contract)), contract, state)


def local_vol(model: Model, basket: Shares, expiry: Expiry | Float[ArrayLike, ""]) -> LocalVol:
    """The basket's local volatility, good at least to `expiry`: what `pde` and `local-vol-mc` use.

    Read it with `vols(years, levels)` and draw it with `plot_local_vol`. It warns if the basket's
    smiles had an arbitrage to repair, and works under `jit`, `grad` and `vmap`.
    """
    require_model(model)
    shares, years = (
        terms.by_ticker(basket),
        terms.years_to(expiry, counter := model.dates.counter()),
    )
    view = model.selection(shares).for_local_vol(years)
    in_range = within_range(model, shares, years) * model.dates.validity(counter)
    tell_of_model_limits(model, shares, years)
    table = local_vol_chain(view, terms.array(years)).results[-1]
    table.warn_of_repairs(basket_name(shares), years)
    table = table.with_forwards(view.shares, view.forwards)
    return dataclasses.replace(table, log_variances=table.log_variances * in_range)
