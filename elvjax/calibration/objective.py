"""What the calibration of one expiry's kernel minimises."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from elvjax.basket import quadrature
from elvjax.basket.legs import Legs
from elvjax.calibration.families import Family, family
from elvjax.calibration.moments import moment_residuals
from elvjax.kernels.copula import Copula
from elvjax.kernels.kernel import Kernel
from elvjax.marginals.marginal import Marginal
from elvjax.model.source import Settings
from elvjax.numerics.black import vol_misfit

# The pull toward the prior, in vol per unit of a parameter.
_PULL = {"quotes": 6e-4, "moments": 5e-5}
_PRIOR_COHESION = -1.0
_MOST_COHESION = 0.98


class Target(eqx.Module):
    """One index at one expiry, with its forward as the unit. Padded quotes have no weight.

    `own` is the index's fitted smile, and `corrections` take the misfits by cumulants to those by
    the scheme that will price.
    """

    members: Marginal
    own: Marginal
    vols: Float[Array, " quote"]
    amounts: Float[Array, " leg"]
    sectors: Int[Array, " block"] | None
    years: Float[Array, ""]
    log_moneyness: Float[Array, " quote"]
    weights: Float[Array, " quote"]
    corrections: Float[Array, " quote"]

    def misfit(self, copula: Copula, scheme: quadrature.Scheme) -> Float[Array, " quote"]:
        legs = Legs.of(self.members, self.amounts, self.sectors)
        values = quadrature.time_values(legs, copula, jnp.expm1(self.log_moneyness), scheme)
        return vol_misfit(values, self.log_moneyness, self.vols, self.years)


class Problem(NamedTuple):
    """The fixed shape of a calibration.

    A parameter vector holds the kernel's numbers and then, for each of the last `quoted_sectors`
    sectors, its cohesion in every state.
    """

    settings: Settings
    quoted_sectors: int

    @property
    def family(self) -> Family:
        return family(self.settings.kernel, self.settings.objective)

    def starts(self) -> Float[np.ndarray, "start parameter"]:
        extra = self.quoted_sectors * self.family.states()
        return np.pad(self.family.vectors(), ((0, 0), (0, extra)), constant_values=_PRIOR_COHESION)

    def unpack(
        self, parameters: Float[Array, " parameter"], pattern: Float[Array, " sector"]
    ) -> tuple[Kernel, Float[Array, "state sector"]]:
        """The kernel and the cohesions; `pattern` gives those that no quote sets."""
        own, states = len(self.family.bounds), self.family.states()
        given = jnp.tile(pattern[: len(pattern) - self.quoted_sectors], (states, 1))
        fitted = jax.nn.sigmoid(parameters[own:]).reshape(states, self.quoted_sectors)
        return self.family.kernel(parameters[:own]), jnp.hstack([given, _MOST_COHESION * fitted])

    def residuals(
        self,
        parameters: Float[Array, " parameter"],
        targets: tuple[Target, ...],
        pattern: Float[Array, " sector"],
    ) -> Float[Array, " residual"]:
        kernel, cohesions = self.unpack(parameters, pattern)
        if self.settings.objective == "moments":
            polynomial = self.settings.nodes > 0
            misses = [
                moment_residuals(kernel, target.members, target.amounts, target.own, polynomial)
                for target in targets
            ]
        else:
            copula = Copula.of(kernel, cohesions)
            misses = [
                target.weights * (target.misfit(copula, "cumulants") + target.corrections)
                for target in targets
            ]
        pull = _PULL[self.settings.objective] * (parameters - self.starts()[0])
        return jnp.concatenate([*misses, pull])
