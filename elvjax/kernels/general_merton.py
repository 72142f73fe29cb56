"""The Merton kernel before the paper simplifies it: parameters by name, and any correlations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from elvjax.errors import InputError
from elvjax.kernels.gaussian import correlation_root
from elvjax.kernels.kernel import States
from elvjax.kernels.merton import Merton
from elvjax.numerics.precision import is_traced, require_float64

_MOST_JUMPS = 2.0

ByName = Float[ArrayLike, "#name"]


class GeneralMerton(eqx.Module):
    """X_i = drift_i + vol_i W_i(years) + the sum of n_i jumps of size N(jump_mean_i, jump_vol_i^2).

    `correlation` is the matrix of the W_i. Each other parameter is one number or one a name. With
    `common_counter` all names have one Poisson count, and so one intensity; without, the counts
    are independent. The names differ in law, so this kernel serves collocation, Monte Carlo and
    the closed-form moments, not the quadrature. Grzelak, Jablecki and Gatarek, equation 2.8.
    """

    vol: ByName
    correlation: Float[ArrayLike, "name name"]
    intensity: ByName
    jump_mean: ByName
    jump_vol: ByName
    years: Float[ArrayLike, ""] = 1.0
    common_counter: bool = eqx.field(static=True, default=True)

    def __post_init__(self) -> None:
        require_float64()
        for name in ("vol", "correlation", "intensity", "jump_mean", "jump_vol"):
            object.__setattr__(self, name, jnp.asarray(getattr(self, name), float))

    def __check_init__(self) -> None:
        shape = np.shape(self.correlation)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"correlation has shape {shape}. Give a square matrix, a row a name.")
        for name in ("vol", "intensity", "jump_mean", "jump_vol"):
            if np.shape(getattr(self, name)) not in ((), shape[:1]):
                raise InputError(f"{name} must be one number, or {shape[0]}: one for each name.")
        if self.common_counter and np.ndim(self.intensity):
            raise InputError(
                "A common counter has one intensity. Give one number, or common_counter=False."
            )
        if not is_traced(self):
            self._check_values()

    def _check_values(self) -> None:
        matrix, jumps = np.asarray(self.correlation), np.multiply(self.intensity, self.years)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self)):
            raise InputError("A parameter of the kernel is NaN or infinite. Give finite numbers.")
        if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
            raise InputError("correlation must be symmetric, with ones on its diagonal.")
        if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
            raise InputError(
                f"correlation has the eigenvalue {least:.3g}, so no variables have these "
                "correlations. Move its entries toward 0 until no eigenvalue is negative."
            )
        if np.min(np.multiply(self.vol, self.years)) <= 0:
            raise InputError("vol and years must be positive.")
        if jumps.min() < 0 or jumps.max() > _MOST_JUMPS:
            raise InputError(
                f"intensity * years must lie between 0 and {_MOST_JUMPS:g}, as the kernel's "
                "distribution counts up to 11 jumps. Use fewer, larger jumps."
            )

    def _names(self) -> Merton:
        """Each name's own process, along a leading axis."""
        fields = self.vol, 0.0, self.intensity, self.jump_mean, self.jump_vol, self.years
        return Merton(*(jnp.broadcast_to(x, np.shape(self.correlation)[0]) for x in fields))

    def _covariance(self) -> Float[Array, "name name"]:
        vols = jnp.asarray(self._names().vol)
        return jnp.outer(vols, vols) * self.correlation * self.years

    def _log_jump(self, powers: Float[Array, "*n name"]) -> Float[Array, "*n name"]:
        """ln E[exp(power J)] of one jump."""
        return powers * self.jump_mean + (powers * self.jump_vol) ** 2 / 2

    def states(self) -> States:
        """Each name's own law: the fields have a leading axis of names."""
        return jax.vmap(Merton.states)(self._names())

    def expectation(self, powers: Float[ArrayLike, "*n name"]) -> Float[Array, "*n"]:
        """E[exp(sum of powers_i X_i)] in closed form: the paper's Lemma 3.1, for any number.

        A name that appears twice in a product takes the sum of its two powers.
        """
        powers = jnp.asarray(powers, float)
        jumps = self._log_jump(powers)
        if self.common_counter:
            jumps = jumps.sum(axis=-1, keepdims=True)
        diffusion = jnp.sum(powers @ self._covariance() * powers, axis=-1) / 2
        compound = jnp.sum(self.intensity * jnp.expm1(jumps), axis=-1) * self.years
        return jnp.exp(powers @ self._names().drift() + diffusion + compound)

    def exponential_moments(self, powers: Float[Array, " name"]) -> tuple[Array, Array, Array]:
        """As `distribution.exponential_moments`. Separate counters make one state."""
        links = self._covariance() * jnp.outer(powers, powers)
        singles = powers * self._names().drift() + jnp.diag(links) / 2
        if self.common_counter:
            probabilities = self.states().probabilities[0]
            counts = np.arange(len(probabilities))[:, None]
            once, twice = (counts * self._log_jump(n * powers) for n in (1, 2))
        else:
            probabilities, rate = jnp.ones(1), jnp.multiply(self.intensity, self.years)
            once, twice = (rate * jnp.expm1(self._log_jump(n * powers[None])) for n in (1, 2))
        return probabilities, singles + once, links + jax.vmap(jnp.diag)(twice - 2 * once)

    def sample(self, key: PRNGKeyArray, paths: int, names: int) -> Float[Array, "path name"]:
        own = self._names()
        size = np.shape(self.correlation)[0]
        if names != size:
            raise InputError(f"The kernel has {size} names, not {names}. Give one marginal a name.")
        diffusion_key, count_key, size_key = jax.random.split(key, 3)
        normals = jax.random.normal(diffusion_key, (paths, names))
        brownian = (
            normals @ correlation_root(jnp.asarray(self.correlation)).T * jnp.sqrt(self.years)
        )
        shape = (paths, 1 if self.common_counter else names)
        counts = jax.random.poisson(count_key, jnp.multiply(self.intensity, self.years), shape)
        scatter = jnp.sqrt(counts) * jax.random.normal(size_key, (paths, names))
        return own.drift() + own.vol * brownian + counts * self.jump_mean + scatter * self.jump_vol
