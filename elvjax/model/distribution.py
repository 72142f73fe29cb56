"""The arrays of a model, or of one of its baskets, that quoted vols can move."""

from typing import Any, NamedTuple

from jaxtyping import Float


class Distribution(NamedTuple):
    """The marginals' log slopes and the kernels' parameters, or a gradient in them."""

    log_slopes: Float[Any, "name expiry slope"]
    kernels: Any
    fund_parameters: Any


def distribution(of: Any) -> Distribution:
    """Return that part of a `Model` or a `BasketModel`."""
    term = of.kernels
    return Distribution(of.surface.marginals.log_slopes, term.kernels, term.fund_parameters)
