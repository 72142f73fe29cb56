"""The COS method: a density as a cosine series, read from its characteristic function.

Fang and Oosterlee (2008), A novel pricing method for European options based on Fourier-cosine
series expansions.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from elvjax.programs.precision import jit64

Characteristic = Callable[[Array], Array]

_LADDER = 2.0 ** np.arange(-14, 28)


@runtime_checkable
class Law(Protocol):
    """Any pytree with a characteristic function, such as a kernel or `Heston`."""

    def characteristic(self, u: Float[ArrayLike, "*n"]) -> Complex[Array, "*n"]: ...


class Expansion(eqx.Module):
    """A density on [lower, upper] as the sum of weights_k cos(frequencies_k (x - lower))."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    frequencies: Float[Array, " term"]
    weights: Float[Array, " term"]

    def _offsets(self, x: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        return jnp.clip(jnp.asarray(x), self.lower, self.upper) - self.lower

    def cdf(self, x: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """P(X <= x): the series integrated term by term from `lower`."""
        offsets, u = self._offsets(x), self.frequencies[1:]
        sines = jnp.sin(jnp.tensordot(offsets, u, 0))
        return offsets * self.weights[0] + sines @ (self.weights[1:] / u)

    def put(self, k: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """E[(e^k - e^X)+]. A put's payoff is bounded, so cutting the range costs it little."""
        offsets = self._offsets(k)[..., None]
        u = jnp.expand_dims(self.frequencies, range(offsets.ndim - 1))
        waves = jnp.cos(offsets * u) + u * jnp.sin(offsets * u)
        below = (jnp.exp(self.lower + offsets) * waves - jnp.exp(self.lower)) / (1 + u**2)
        return jnp.exp(k) * self.cdf(k) - below @ self.weights


def expand(characteristic: Characteristic, terms: int, reach: float) -> Expansion:
    """The cosine series of a density, from its characteristic function phi.

    On a range [a, b], term k has the frequency u = k pi / (b - a) and the weight 2 Re(phi(u) exp(-i
    u a)) / (b - a), halved for k = 0. The series has `terms` cosines, and the range is the mean
    plus and minus `reach` times sqrt(c2 + sqrt(|c4|)), where c2 and c4 are the second and fourth
    cumulants.
    """
    mean, width = jax.lax.stop_gradient(_mean_and_width(characteristic))
    lower, length = mean - reach * width, 2 * reach * width
    u = jnp.arange(terms) * np.pi / length
    weights = jnp.real(characteristic(u) * jnp.exp(-1j * u * lower)) * 2 / length
    return Expansion(lower, lower + length, u, weights.at[0].divide(2))


def _mean_and_width(characteristic: Characteristic) -> tuple[Array, Array]:
    """Estimate a law's mean and its width sqrt(c2 + sqrt(|c4|)) from its characteristic function.

    The cumulants c2 and c4 come from -ln|phi(u)| = c2 u^2 / 2 - c4 u^4 / 24 + ..., read at two
    values of u at which that is small. The mean is the slope of the phase of phi near 0.
    """
    ladder = jnp.asarray(_LADDER)
    values = characteristic(ladder)
    decay = -jnp.log(jnp.abs(values))
    rung = jnp.argmax(decay > 1e-5)
    u, near, far = ladder[rung], decay[rung], decay[rung + 1]
    second, fourth = (16 * near - far) / (6 * u**2), 2 * (4 * near - far) / u**4
    return jnp.angle(values[0]) / ladder[0], jnp.sqrt(second + jnp.sqrt(jnp.abs(fourth)))


@partial(jit64, static=("terms",))
def cos_cdf(
    kernel: Law, x: Float[ArrayLike, "*n"], terms: int = 1024, reach: float = 12.0
) -> Float[Array, "*n"]:
    """P(X <= x), from nothing but the characteristic function of a kernel or any other law.

    The series has `terms` cosines on `reach` widths each side of the mean. A law with a narrow
    peak and long tails needs more of both. Grzelak, Jablecki and Gatarek, equation 2.12.
    """
    return expand(kernel.characteristic, terms, reach).cdf(x)


@partial(jit64, static=("terms",))
def cos_price(
    law: Law,
    forward: Float[ArrayLike, "..."],
    strike: Float[ArrayLike, "..."],
    call: Bool[ArrayLike, "..."] = True,
    terms: int = 8192,
    reach: float = 20.0,
) -> Float[Array, "..."]:
    """Undiscounted European prices on S = forward e^X, where X has the given law.

    The law must have E[e^X] = 1, such as `Heston` or `Merton`: its own `years` is the expiry.
    Forward, strike and `call` broadcast; `terms` and `reach` are as in `cos_cdf`.
    """
    forward, strike = jnp.broadcast_arrays(forward, strike)
    put = expand(law.characteristic, terms, reach).put(jnp.log(strike / forward))
    put, forward, strike, call = jnp.broadcast_arrays(put, forward, strike, call)
    return put * forward + jnp.where(call, forward - strike, 0.0)
