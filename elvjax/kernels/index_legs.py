"""The correlations of a basket in which an index is one leg, from those of its members."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.kernels.kernel import States
from elvjax.kernels.pattern import FactorPattern, own_variances
from elvjax.numerics.grid import normal_weights

_POINTS = np.linspace(-5.0, 5.0, 21)
# The legs' matrix is shrunk this far toward the identity, since an index may be spanned by others.
_SHRINKAGE = 1e-6
# This share of the matrix's least eigenvalue is left to each leg as its own variance. That keeps
# the integrands over the factors smooth.
_OWN_SHARE = 0.9
_LEAN_STEPS, _DAMPING = 2, 0.01


class IndexLegPattern(FactorPattern):
    """The pattern of some legs, each a stock or an index, under the members' own pattern.

    A leg's normal is the sum of its members' normals times its row of `risks`, scaled to a unit
    variance. Padding has a row of zeros. `index_legs` are the places of the indices.

    That gives the correlations within a state. But all legs share a state's shift alike, where an
    index in fact owes more of its variance to it than a stock does. So each index's normal leans
    toward the other legs', until its correlations over all states are those of its members' sum.
    The method is our own.
    """

    risks: Float[ArrayLike, "leg name"]
    index_legs: Int[ArrayLike, " index"]

    @staticmethod
    def of(
        pattern: FactorPattern | None,
        risks: Float[Array, "leg name"],
        index_legs: Int[Array, " index"],
    ) -> "IndexLegPattern":
        """Without a `pattern`, any two members have a state's own correlation."""
        names = risks.shape[1]
        pattern = pattern or FactorPattern(
            jnp.ones(names), jnp.zeros((names, 0)), jnp.zeros((0, 0))
        )
        return IndexLegPattern(
            pattern.betas, pattern.residuals, pattern.directions, risks, index_legs
        )

    @property
    def factors(self) -> int:
        return np.shape(self.risks)[0]

    @property
    def shocked_factors(self) -> int:
        return self.factors

    def loadings(
        self,
        states: States,
        fund_parameters: Float[ArrayLike, " strength"] | None = None,
        scales: Float[ArrayLike, "state factor"] | None = None,
        shocks: Float[Array, " 2"] | None = None,
    ) -> Float[Array, "state leg leg"]:
        """The legs' loadings in each state, from a Cholesky factor of their correlations."""
        risks = jnp.asarray(self.risks)
        members = super().loadings(states, fund_parameters, scales, shocks)
        common = risks @ members
        covariances = common @ common.mT + (risks[None] * own_variances(members)[:, None]) @ risks.T
        shares, sums = score_variances(states), risks.sum(axis=1)
        total = (1 - shares.sum()) * jnp.outer(sums, sums) + jnp.tensordot(shares, covariances, 1)
        is_real, identity = sums != 0, jnp.eye(len(risks))
        wanted = (correlations_of(total) - (1 - shares.sum())) / shares.sum()
        matrices = correlations_of(covariances)
        for _ in range(_LEAN_STEPS):
            matrices = self._leaned(matrices, shares / shares.sum(), wanted)
        matrices = (1 - _SHRINKAGE) * matrices + _SHRINKAGE * identity[None]
        own = _OWN_SHARE * jnp.linalg.eigvalsh(jax.lax.stop_gradient(matrices))[:, :1, None]
        return jnp.linalg.cholesky(matrices - own * identity[None]) * is_real[None, :, None]

    def _leaned(
        self,
        matrices: Float[Array, "state leg leg"],
        shares: Float[Array, " state"],
        wanted: Float[Array, "leg leg"],
    ) -> Float[Array, "state leg leg"]:
        """The matrices after a damped Newton step that brings their mean toward `wanted`.

        The step adds some of each other leg's normal to an index's, so they stay valid matrices.
        """
        places, identity = jnp.asarray(self.index_legs), jnp.eye(len(wanted))
        mean, is_real = jnp.tensordot(shares, matrices, 1), jnp.any(self.risks != 0, axis=1)
        # Two indices meet half way.
        parts = is_real * jnp.ones(len(wanted)).at[places].set(0.5)
        gaps, rows = (wanted - mean)[places] * parts[None], matrices[:, places]
        slopes = mean[None] - jnp.einsum("s,sij,sik->ijk", shares, rows, rows)
        steps = jnp.linalg.solve(slopes + _DAMPING * identity[None], gaps[..., None])[..., 0]
        mixture = identity.at[places].add(steps)
        return correlations_of(mixture @ matrices @ mixture.T)


def correlations_of(covariances: Float[Array, "*n leg leg"]) -> Float[Array, "*n leg leg"]:
    """The correlation matrices, in which a leg with no variance is unrelated to the others."""
    variances = jnp.diagonal(covariances, axis1=-2, axis2=-1)
    scales = jax.lax.rsqrt(jnp.where(variances > 0, variances, 1.0))
    diagonal = jnp.broadcast_to(jnp.eye(scales.shape[-1], dtype=bool), covariances.shape)
    return jnp.where(diagonal, 1.0, covariances * scales[..., None] * scales[..., None, :])


def score_variances(states: States) -> Float[Array, " state"]:
    """As `Copula.score_variances`, on a coarser grid."""
    weights = normal_weights(_POINTS)
    scores = states.score(states.shifts[:, None] + states.widths[:, None] * _POINTS[None, :])
    return states.probabilities * (scores**2 @ weights - (scores @ weights) ** 2)
