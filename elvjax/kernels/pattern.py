"""The correlation pattern: which stocks move together, and which against each other."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.kernels.kernel import States

# Every name keeps this much variance of its own, so that its correlation matrix can be inverted.
LEAST_OWN_VARIANCE = 1e-9


class FactorPattern(eqx.Module):
    """Each name's exposure to the market and to a few signed residual factors.

    In a state of the kernel whose correlation is c, name i has the standard normal

        Y_i = L_i Z + sqrt(1 - L_i^2) E_i,    L_i = tanh(betas_i artanh sqrt(c)),

    where Z is the market. So c is the squared market loading of a typical name, whose beta is 1.
    The residual E_i has unit variance: `residuals_i` are its loadings on independent factors, and
    the rest is its own. `directions` has a unit vector in that factor space for each fund whose
    quotes set the strength of its sector.
    """

    betas: Float[ArrayLike, " name"]
    residuals: Float[ArrayLike, "name factor"]
    directions: Float[ArrayLike, "fund factor"]

    @property
    def fitted(self) -> int:
        """How many strengths an expiry has: a level for each fund, and then a tilt for each."""
        return 2 * np.shape(self.directions)[0]

    @property
    def factors(self) -> int:
        """The market and the residual factors."""
        return 1 + np.shape(self.residuals)[1]

    @property
    def shocked_factors(self) -> int:
        """How many factors there are once the correlations are shocked."""
        return self.factors + 1

    def of_names(self, rows: Int[ArrayLike, " row"]) -> "FactorPattern":
        betas, residuals = jnp.asarray(self.betas), jnp.asarray(self.residuals)
        return FactorPattern(betas[rows], residuals[rows], self.directions)

    def loadings(
        self,
        states: States,
        fund_parameters: Float[ArrayLike, " strength"] | None = None,
        scales: Float[ArrayLike, "state factor"] | None = None,
        shocks: Float[Array, " 2"] | None = None,
    ) -> Float[Array, "state name common"]:
        """The loadings of each Y_i on the market and then on the residual factors.

        `scales`, from 0 to 1, weaken each residual factor in each state. A scenario's `shocks` move
        each correlation a share of the way to 0, and a share of the way to 1.
        """
        # The offsets keep the derivative finite at a correlation of 0 and of 1.
        typical = jnp.sqrt(states.correlations * (1 - 1e-12) + 1e-13)
        angles = jnp.arctanh(typical)[:, None, None] * jnp.asarray(self.betas)[None, :, None]
        residuals = jnp.asarray(self.residuals)[None]
        if scales is not None:
            residuals *= jnp.asarray(scales)[:, None, :]
        if self.fitted and fund_parameters is not None:
            residuals = self._stretched(residuals, states, jnp.asarray(fund_parameters))
        loadings = jnp.concatenate([jnp.tanh(angles), residuals / jnp.cosh(angles)], axis=-1)
        if shocks is None:
            return loadings
        # A move toward 1 is one more factor, on which every name loads alike.
        kept = jnp.sqrt(1 - shocks.sum() + 1e-13) * loadings
        shared = jnp.broadcast_to(jnp.sqrt(shocks[1] + 1e-13), kept[..., :1].shape)
        return jnp.concatenate([shared, kept], axis=-1)

    def _stretched(
        self,
        residuals: Float[Array, "#state name factor"],
        states: States,
        fund_parameters: Float[Array, " strength"],
    ) -> Float[Array, "state name factor"]:
        """The residual loadings once each fund's direction is stretched by exp(level + tilt x).

        x is tanh of how far the state's shift lies below the mean, so a positive tilt binds a
        sector more tightly in a fall. Each residual is then scaled back to unit variance.
        """
        directions = jnp.asarray(self.directions)
        falls = states.probabilities @ states.shifts - states.shifts
        falls /= jnp.sqrt(states.probabilities @ (falls**2 + states.widths**2))
        levels, tilts = jnp.clip(fund_parameters, -50, 50).reshape(2, 1, -1)  # or exp overflows
        gains = jnp.expm1(levels + tilts * jnp.tanh(falls)[:, None])
        along = residuals @ directions.T
        stretched = residuals + (gains[:, None, :] * along) @ directions
        total = own_variances(residuals) + jnp.sum(stretched**2, axis=-1)
        return stretched / jnp.sqrt(total)[..., None]


def own_variances(loadings: Float[Array, "*n common"]) -> Float[Array, "*n"]:
    """What the factors leave of a unit variance."""
    return jnp.maximum(1 - jnp.sum(loadings**2, axis=-1), LEAST_OWN_VARIANCE)


def correlation_matrix(loadings: Float[Array, "name common"]) -> Float[Array, "name name"]:
    return loadings @ loadings.T + jnp.diag(own_variances(loadings))
