"""`greeks`: a trade's price and its sensitivities."""

from collections.abc import Iterable
from typing import Any

from elvjax.api.options import options_of
from elvjax.engines.contract import resolve
from elvjax.model.model import Model
from elvjax.products.product import Product
from elvjax.programs.stage import sharing
from elvjax.risk.greeks import USUAL, Greeks, chosen_greeks, contract_greeks


def greeks(
    model: Model, product: Product, which: str | Iterable[str] | None = None, **options: Any
) -> Greeks:
    """The product's price and Greeks, all by autodiff. The other keywords are those of `price`.

    `which` names fields of `Greeks`, or is "all". By default they are delta, gamma, vega, theta,
    rho, uncertainty and std_errors, and the funding and quanto risks of a trade that has them.
    All first-order Greeks come from one reverse pass, and each
    second-order one takes a pass for each ticker held. It works under `jit`, `grad` and `vmap`.
    """
    settings, wanted = options_of(**options), chosen_greeks(USUAL if which is None else which)
    with sharing():
        return contract_greeks(model, product, resolve(model, product, settings), wanted)
