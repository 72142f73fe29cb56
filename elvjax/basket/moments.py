"""The paper's closed-form second and third moments of a basket.

Each stock keeps its own mean and variance. Its correlations are taken from exp(c X), where c is
the linear coefficient of its collocation polynomial, and for those they have a closed form.
Grzelak, Jablecki and Gatarek, section 3 and appendix C.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.basket.collocation import PAPER_COS_TERMS, collocate, collocated
from elvjax.errors import InputError
from elvjax.kernels.distribution import AnyKernel, exponential_moments, refuse_invalid, validity
from elvjax.marginals.marginal import Marginal
from elvjax.programs.precision import explaining_nan, jit64

Pairs = Float[Array, "name name"]

# The polynomial moves each stock's own deviation a little.
_LEEWAY = 1.01


class Moments(eqx.Module):
    """E[B], E[B^2] and E[B^3]."""

    first: Float[Any, ""]
    second: Float[Any, ""]
    third: Float[Any, ""]

    @property
    def deviation(self) -> Float[Any, ""]:
        return (self.second - self.first**2) ** 0.5

    @property
    def skewness(self) -> Float[Any, ""]:
        return (self.third - self.first * (3 * self.second - 2 * self.first**2)) / self.deviation**3


class _Proxy(eqx.Module):
    """The proxies Y_i = exp(c_i X_i) / E[exp(c_i X_i)], raised to some power, by kernel state.

    In a state, `singles` are the means E[Y_i], and `links` are E[Y_i Y_j] / (E[Y_i] E[Y_j]).
    """

    probabilities: Float[Array, "*state"]
    singles: Float[Array, "*state name"]
    links: Float[Array, "*state name name"]

    def means(self) -> Float[Array, " name"]:
        return self.probabilities @ self.singles

    def pairs(self) -> Pairs:
        products = self.singles[:, :, None] * self.singles[:, None, :] * self.links
        return jnp.tensordot(self.probabilities, products, 1)

    def triples(self, amounts: Float[Array, " name"]) -> Pairs:
        """The matrix of sum_k amounts_k E[Y_i Y_j Y_k], with no array over all of i, j and k."""

        def add(total: Pairs, state: _Proxy) -> tuple[Pairs, None]:
            weighted = state.links * state.singles[:, None]
            through = (weighted * (amounts * state.singles)[None]) @ weighted.T
            return total + state.probabilities * state.links * through, None

        return jax.lax.scan(add, jnp.zeros_like(self.links[0]), self)[0]


def closed_form_moments(
    kernel: AnyKernel,
    marginals: Marginal,
    shares: Float[ArrayLike, " name"] | Sequence[float],
    forwards: Float[ArrayLike, "..."] = 1.0,
    as_printed: bool = False,
    cos_terms: int | None = None,
) -> Moments:
    """`basket_moments`, with no test of its result."""
    shares = jnp.asarray(shares, float)
    if marginals.log_slopes.shape[:-1] != shares.shape or shares.ndim != 1:
        raise InputError(
            f"There are shares of shape {shares.shape} and marginals of shape "
            f"{marginals.log_slopes.shape[:-1]}. Give one of each for every name."
        )
    forwards = jnp.broadcast_to(jnp.asarray(forwards, float), shares.shape)
    amounts, (y, y_squared, y_cubed) = shares * forwards, _proxies(kernel, marginals, cos_terms)
    squares, proxy_pairs = marginals.moment(2), y.pairs()
    scales, pairs = _rescaled(proxy_pairs, y.means(), jnp.ones_like(squares), squares)

    proxy_squares = y_squared.pairs()
    if as_printed:
        # A covariance has other units than the variance of a product, so the forwards stay.
        variances = (pairs - 1) / jnp.outer(forwards, forwards)
    else:
        _, square_pairs = _rescaled(proxy_squares, y_squared.means(), squares, marginals.moment(4))
        variances = square_pairs - pairs**2
    pair_scales = jnp.sqrt(jnp.maximum(variances / (proxy_squares - proxy_pairs**2), 1e-30))

    scaled = amounts * scales
    cube_gaps = y_cubed.means() - y.probabilities @ (y.singles * jax.vmap(jnp.diag)(y.links)) ** 3
    covariances = y.triples(scaled) + jnp.diag(scaled * cube_gaps) - proxy_pairs * scaled.sum()
    first, second = amounts.sum(), amounts @ pairs @ amounts
    return Moments(first, second, first * second + amounts @ (pair_scales * covariances) @ amounts)


def _basket_moments(
    kernel: AnyKernel,
    marginals: Marginal,
    shares: Float[ArrayLike, " name"] | Sequence[float],
    forwards: Float[ArrayLike, "..."] = 1.0,
    as_printed: bool = False,
    cos_terms: int | None = None,
) -> Moments:
    """The paper's closed form for the sum of shares_i S_i, where S_i has the mean forwards_i.

    It is exact for flat smiles under a Gaussian kernel. Otherwise the deviation is good to a few
    percent and the skewness only in kind, and large jumps spoil both: `moments` is exact. A
    deviation above that of stocks that move as one is refused, or NaN if traced.

    `as_printed` refuses no result, and puts Cov(S_i, S_j) for Var[S_i S_j] as equation 3.9 does, to
    reproduce the paper's tables. `cos_terms` is as in `collocate`.
    """
    found = closed_form_moments(kernel, marginals, shares, forwards, as_printed, cos_terms)
    return _if_possible(found, kernel, marginals, shares, forwards, as_printed)


def _paper_moments(
    kernel: AnyKernel,
    marginals: Marginal,
    shares: Float[ArrayLike, " name"] | Sequence[float],
    forwards: Float[ArrayLike, "..."] = 1.0,
    as_printed: bool = False,
    cos_terms: int = PAPER_COS_TERMS,
) -> Moments:
    """The paper's chain from a kernel's parameters to the basket's moments, differentiable.

    The characteristic function gives the distribution function by `cos_cdf`. Inverting that gives
    the seven collocation nodes. Each stock becomes the polynomial through them, and
    `basket_moments`, whose arguments these are, sums those stocks in closed form.
    """
    members = collocated(marginals, kernel, cos_terms=cos_terms)
    found = closed_form_moments(kernel, members, shares, forwards, as_printed, cos_terms)
    return _if_possible(found, kernel, marginals, shares, forwards, as_printed)


def _if_possible(
    found: Moments,
    kernel: AnyKernel,
    marginals: Marginal,
    shares: Any,
    forwards: Any,
    as_printed: bool,
) -> Moments:
    """The moments, or NaN for an invalid kernel or a deviation that no copula gives."""
    most = jnp.abs(jnp.multiply(shares, forwards)) @ jnp.sqrt(marginals.moment(2) - 1)
    is_possible = as_printed | (found.deviation <= _LEEWAY * most)
    factor = validity(kernel) * jnp.where(is_possible, 1.0, jnp.nan)
    return jax.tree.map(lambda moment: factor * moment, found)


def _refuse(kernel: AnyKernel, *_: Any, **__: Any) -> None:
    refuse_invalid(kernel)
    raise InputError(
        "The paper's closed form fails for this kernel and these marginals: it gives no deviation, "
        "or one above that of stocks that move as one. Use elv.moments, which is exact, on a model "
        "from elv.build_model. For the printed formula's own number, pass as_printed=True."
    )


basket_moments = explaining_nan(jit64(_basket_moments, ("as_printed", "cos_terms")), _refuse)
paper_moments = explaining_nan(jit64(_paper_moments, ("as_printed", "cos_terms")), _refuse)


def _proxies(kernel: AnyKernel, marginals: Marginal, cos_terms: int | None) -> list[_Proxy]:
    """The proxies Y, Y^2 and Y^3, with exponents read off the collocation polynomials."""
    to_stock = collocate(kernel, marginals, polynomial=True, cos_terms=cos_terms)
    chord = (to_stock.values[:, -1] - to_stock.values[:, 0]) / jnp.ptp(to_stock.nodes, axis=-1)
    # The slope at 0 is the linear coefficient. It fails as a proxy if the polynomial falls there.
    _, slopes = jax.jvp(to_stock, (jnp.zeros_like(chord),), (jnp.ones_like(chord),))
    powers = jnp.maximum(slopes, chord / 4)
    moments = [exponential_moments(kernel, n * powers) for n in (1, 2, 3)]
    probabilities, singles, _ = moments[0]
    log_means = jnp.log(probabilities @ jnp.exp(singles))
    return [
        _Proxy(probabilities, jnp.exp(singles - n * log_means[None]), jnp.exp(links))
        for n, (_, singles, links) in enumerate(moments, start=1)
    ]


def _rescaled(
    proxy: Pairs, proxy_means: Array, means: Array, squares: Array
) -> tuple[Array, Pairs]:
    """Second moments E[A_i A_j] of variables that have a proxy's correlations.

    The A have the `means` and the mean `squares`. The proxy has the second moments `proxy` and the
    `proxy_means`. Returns each A's standard deviation over its proxy's, and then the matrix.
    """
    covariances = proxy - jnp.outer(proxy_means, proxy_means)
    scales = jnp.sqrt((squares - means**2) / jnp.diag(covariances))
    return scales, covariances * jnp.outer(scales, scales) + jnp.outer(means, means)
