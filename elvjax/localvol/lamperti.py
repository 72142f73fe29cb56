"""The state of a basket that can cross zero: its counterpart of ln(S/F).

Let x = (S - F)/G, where G is the forward of the holdings without their signs. A spread's normal
vol is least at some x = m, where its paths pile up, and grows linearly on either side. It is about
proportional to sqrt((x - m)^2 + c^2). The Lamperti transform of that vol,

    y = L (arcsinh((x - m)/c) + arcsinh(m/c)),    L = sqrt(m^2 + c^2),

has a nearly constant vol. So tables and grids that are even in y resolve both the pile-up and the
heavy tails. It is x near the forward, and tends to ln(S/F) as the short legs vanish. The choice of
m and c is our own heuristic. It moves the nodes, and not the diffusion that they describe.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.model.basket_model import BasketModel

# c is at least this share of |m|.
_LEAST_WIDTH = 0.02
# y / L is held within this, so that the squares of its exponentials are finite.
_FURTHEST = 150.0


class LampertiMap(eqx.Module):
    """Converts between a spread's gap x from its forward and its state y.

    `centre` is m, the gap at which the normal vol is least, and `width` is c.
    """

    centre: Float[Array, ""]
    width: Float[Array, ""]

    @staticmethod
    def of(basket: BasketModel) -> "LampertiMap":
        """Estimate m and c from the legs' amounts a today and their one-year covariance C.

        Given the gap x, the legs are most likely at a (1 + b x), with b = C a / a'C a. The
        basket's variance there is a quadratic in x, which is proportional to (x - m)^2 + c^2.
        """
        amounts = basket.amounts(0.0) / jnp.abs(basket.shares * basket.spots).sum()
        vols = basket.surface.at(1.0).width()
        # The ridge leaves some risk in a spread that is hedged in this measure.
        correlation = basket.correlation(1.0) + 1e-3 * jnp.eye(len(vols))
        covariance = correlation * jnp.outer(vols, vols)
        variance = amounts @ covariance @ amounts
        moves = amounts * (covariance @ amounts) / variance
        curvature = moves @ covariance @ moves
        centre = -(moves @ covariance @ amounts) / curvature
        squared = jnp.maximum(variance / curvature - centre**2, (_LEAST_WIDTH * centre) ** 2)
        return LampertiMap(centre, jnp.sqrt(squared))

    def states(self, gaps: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """Return the state y at each gap x."""
        stretched = jnp.arcsinh((gaps - self.centre) / self.width)
        return self._length * (stretched + jnp.arcsinh(self.centre / self.width))

    def gaps(self, states: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """Return the gap x = L sinh(y/L) - m (cosh(y/L) - 1) at each state y."""
        angles = jnp.clip(states / self._length, -_FURTHEST, _FURTHEST)
        rise, fall = self._length - self.centre, self._length + self.centre
        return (rise * jnp.expm1(angles) - fall * jnp.expm1(-angles)) / 2

    def slopes(self, gaps: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """Return dx/dy at each gap x, which is the normal vol there over the vol of y."""
        return jnp.sqrt(jnp.square(gaps - self.centre) + self.width**2) / self._length

    def chords(self, states: Float[Array, "*n"]) -> tuple[Array, Array, Array]:
        """Return R = x/y at each state y other than 0, and two terms of Dupire's denominator.

        They are R'/R - x''/2x' and R''/R - (R'/R) (x''/x'), with primes for derivatives in y.
        """
        gaps = self.gaps(states)
        chords, slopes = gaps / states, self.slopes(gaps)
        bends = (gaps - self.centre) / self._length**2
        first = (slopes - chords) / gaps
        second = (bends - 2 * chords * first) / gaps
        return chords, first - bends / (2 * slopes), second - first * bends / slopes

    @property
    def _length(self) -> Float[Array, ""]:
        return jnp.hypot(self.centre, self.width)
