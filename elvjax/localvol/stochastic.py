"""A Heston-type variance factor on top of a basket's local volatility."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.errors import InputError
from elvjax.numerics.normal import normal_cdf
from elvjax.programs.tracing import concrete_check

# Where E[V | y] falls below this, the leverage stops growing.
_LEAST_MEAN = 0.03
_RULES: dict[str, tuple[Callable[[float], bool], str]] = {
    "mixing": (lambda x: 0 <= x <= 1, "from 0 (local vol) to 1"),
    "mean_reversion": (lambda x: 0 <= x < np.inf, "a rate per year of 0 or more"),
    "vol_of_variance": (lambda x: 0 <= x < np.inf, "a decimal of 0 or more, such as 2.0"),
    "correlation": (lambda x: -1 <= x <= 1, "from -1 to 1"),
}


@concrete_check
def _check_parameter(name: str, given: Any) -> None:
    """Raise `InputError` unless `given` is a number in the range of the parameter `name`."""
    valid, cure = _RULES[name]
    if isinstance(given, str | None) or np.ndim(given) or not valid(float(given)):
        raise InputError(f"The stochastic vol's {name} is {given!r}. Make it {cure}.")


class StochasticLocalVol(eqx.Module):
    """Stochastic volatility that leaves a basket's vanillas as they are.

    The local variance v(t, y) becomes v(t, y) V / E[V | y], where V starts at 1 and

        dV = mean_reversion (1 - V) dt + mixing vol_of_variance sqrt(V) dZ.

    Z has `correlation` with the basket (with its size, if it is all short). A Heston model that
    starts at its long-run variance theta has `vol_of_variance` = sigma / sqrt(theta).

    The vanillas are kept because the variance still has the mean v(t, y) given y. That is Gyöngy's
    theorem: see `engines.pde.leverage`, which finds E[V | y].
    """

    mixing: Float[ArrayLike, ""] = 1.0
    mean_reversion: Float[ArrayLike, ""] = 2.0
    vol_of_variance: Float[ArrayLike, ""] = 2.0
    correlation: Float[ArrayLike, ""] = -0.7

    def __post_init__(self) -> None:
        for name in _RULES:
            given = getattr(self, name)
            _check_parameter(name, given)
            # An int and a float would compile two programs.
            if not isinstance(given, Array):
                object.__setattr__(self, name, float(given))

    @property
    def noise(self) -> Float[Array, ""]:
        """Return the vol of variance in effect: `mixing` times `vol_of_variance`."""
        return jnp.multiply(self.mixing, self.vol_of_variance)

    def memory(self, years: Float[ArrayLike, ""]) -> Float[Array, ""]:
        """Return (1 - exp(-k years)) / k for the mean reversion k, which is `years` if k is 0."""
        rate = self.mean_reversion + 1e-9
        return -jnp.expm1(-rate * years) / rate

    def levels(self, years: Float[Array, ""], cells: int, split: int) -> tuple[Array, Array]:
        """Return a grid for the variance factor V out to `years`, and the index of its node V = 1.

        It has `cells` cells, each divided into `split` parts, so cells * split + 1 nodes. They are
        evenly spaced in arcsinh of a multiple of sqrt(V) - 1, which packs sqrt(V) around 1.
        """
        # Roughly, the chance that sqrt(V) has moved by x is exp(-(x / spread)^2).
        spread = jnp.sqrt(self.noise**2 * self.memory(years) / 2 + 1e-4)
        spread = jax.lax.stop_gradient(spread)
        scale = jnp.minimum(spread, 1.0)
        down = jnp.arcsinh(jnp.minimum(3.5 * spread, 1.0) / scale)
        up = jnp.arcsinh(3.5 * spread / scale)
        below = jnp.maximum(jnp.floor(cells * down / (down + up)), 2)
        index = np.arange(cells * split + 1) / split - below
        roots = 1 + scale * jnp.sinh(down / below * index)
        return roots**2, (below * split).astype(jnp.int32)

    def advance(
        self,
        factors: Float[Array, " path"],
        years: Float[Array, ""],
        normals: Float[Array, " path"],
    ) -> Float[Array, " path"]:
        """Return each path's variance factor V after a step of `years` from its value in `factors`.

        `normals` has one standard normal for each path. The step is the quadratic-exponential (QE)
        scheme, so the new V is never negative, and has the exact conditional mean m and variance
        s^2. If s^2 / m^2 <= 1.5 it is the square of a shifted normal. Otherwise it is 0 with some
        probability, and else exponential.

        Source: Andersen (2008), Simple and efficient simulation of the Heston
        stochastic volatility model.
        """
        memory = self.memory(years)
        pull = self.mean_reversion * memory
        mean = factors * (1 - pull) + pull + 1e-12
        ratio = self.noise**2 * memory * (factors * (1 - pull) + pull / 2) / mean**2 + 1e-24
        narrow = jnp.minimum(ratio, 1.5)
        share = narrow / (2 + jnp.sqrt(4 - 2 * narrow))
        squared = (jnp.sqrt(1 - share) + jnp.sqrt(share) * normals) ** 2
        alive = 2 / (1 + ratio)
        exponential = jnp.maximum(jnp.log(alive / normal_cdf(-normals)), 0.0) / alive
        return mean * jnp.where(ratio <= 1.5, squared, exponential)


def split_variance(mean_factors: Float[Array, "*n"]) -> tuple[Array, Array]:
    """Return the a and b for which the local variance is multiplied by a + b V.

    `mean_factors` is E[V | y], the variance factor's mean at each state y of the basket. The
    multiplier's mean is then 1, which keeps the vanillas' prices. Mostly a is near 0 and b near 1 /
    E[V | y], the usual squared leverage. Where E[V | y] is near zero, b is capped at about 33, and
    a supplies the rest.
    """
    scale = jax.lax.rsqrt(jnp.maximum(mean_factors, 0.0) ** 2 + _LEAST_MEAN**2)
    return 1 - scale * mean_factors, scale
