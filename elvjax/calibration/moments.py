"""The paper's objective: match the index's second and third moments, one expiry at a time."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.basket.collocation import PAPER_COS_TERMS, collocated
from elvjax.basket.exact_moments import exact_moments
from elvjax.basket.legs import Legs
from elvjax.basket.moments import Moments, closed_form_moments
from elvjax.kernels.copula import Copula
from elvjax.kernels.kernel import Kernel
from elvjax.kernels.merton import Merton
from elvjax.marginals.marginal import Marginal

# Two moments fix two numbers: jump_mean and correlation move, and the rest stay as in Table 7.
START = Merton(
    vol=0.15, correlation=0.35, intensity=0.25, jump_mean=-0.15, jump_vol=0.02, years=0.5
)
# The closed form understates skew, so it asks for ever larger jumps, until the index's right wing
# collapses. They stop at the largest in Table 7. Exact moments need no such limit.
PRINTED_JUMP_MEANS, JUMP_MEANS = (-0.25, 0.15), (-1.0, 0.15)

_SKEW_WEIGHT = 0.02


def moment_residuals(
    kernel: Kernel,
    marginals: Marginal,
    amounts: Float[Array, " name"],
    index: Marginal,
    as_printed: bool,
) -> Float[Array, " 2"]:
    """Return the basket's errors against the `index` smile in standard deviation and skewness.

    The basket joins `marginals` by `kernel`, with `amounts` as their shares of its forward. The
    first error is relative. The second is scaled down and compressed, so that the deviation is met
    even where no kernel has the index's skew. The basket's moments are exact, or `as_printed`
    come by the paper's COS distribution function, collocation polynomial and closed form.
    """
    if as_printed:
        members = collocated(marginals, kernel, cos_terms=PAPER_COS_TERMS)
        basket = closed_form_moments(kernel, members, amounts, cos_terms=PAPER_COS_TERMS)
    else:
        basket = exact_moments(Legs.of(marginals, amounts), Copula.of(kernel))
    target = Moments(jnp.ones(()), index.moment(2), index.moment(3))
    skew_miss = (basket.skewness - target.skewness) / jnp.hypot(target.skewness, 0.5)
    return jnp.stack(
        [basket.deviation / target.deviation - 1, _SKEW_WEIGHT * jnp.arcsinh(skew_miss)]
    )
